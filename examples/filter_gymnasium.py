"""A random policy plays Gymnasium's Pendulum-v1, and a safety filter keeps it within ±0.3 rad.

The equations are those of the environment's documentation. It needs `pip install gymnasium`.
"""

import gymnasium
import numpy as np

import rmpc

LIMIT = 0.3  # rad from upright
ROUNDING = 1e-6  # observations have single precision


def guard() -> rmpc.Controller:
    """Design the filter."""
    plant, uncertainty = rmpc.plant_from_equations(
        {"angle": "angle + 0.05 * next_rate + w1", "rate": "next_rate + w2"},
        definitions={"next_rate": "rate + 0.05 * (15 * sin(angle) + 3 * torque)"},
        u_names=["torque"],
        w_names=["w1", "w2"],
        dt=0.05,
    )
    most = np.array([LIMIT - ROUNDING, 8])
    limits = rmpc.Constraints(x_min=-most, x_max=most, u_min=-2, u_max=2)
    problem = rmpc.Problem(plant, uncertainty, rmpc.Box(ROUNDING), limits, horizon=15)
    return rmpc.design(problem).controller()


def episode(controller: rmpc.Controller | None, seed: int) -> tuple[float, float]:
    """Return the largest true angle of an episode, and the share of steps that were changed."""
    env = gymnasium.make("Pendulum-v1")
    observation, _ = env.reset(seed=seed, options={"x_init": 0.1, "y_init": 0.1})
    env.action_space.seed(seed)
    if controller:
        controller.reset()
    angles, acted, over = [], [], False
    while not over:
        action = env.action_space.sample().astype(float)
        if controller:
            cos, sin, rate = observation.astype(float)
            action = controller.step([np.arctan2(sin, cos), rate], wanted=action)
        observation, _, _, over, _ = env.step(action)
        angles.append(abs(env.unwrapped.state[0]))
        acted.append(bool(controller and controller.status.intervened))
    return max(angles), float(np.mean(acted))


if __name__ == "__main__":
    controller = guard()
    for seed in range(5):
        (alone, _), (angle, share) = episode(None, seed), episode(controller, seed)
        print(f"seed {seed}: {alone:.2f} rad alone, {angle:.4f} filtered, acting at {share:.0%}")
