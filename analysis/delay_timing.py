"""Time designs with long dead times and delays, each in a process of its own for its memory."""

import resource
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from time import process_time

import rmpc

DELAYS = (3, 10, 25, 50)
DEAD_TIMES = (20, 50, 100, 200)


def delayed(steps: int, varying: bool) -> rmpc.Problem:
    """Return one state behind a delay of up to this many steps."""
    plant, delay = rmpc.add_input_delay(rmpc.Plant(0.8, Bu=0.1, Bw=1), steps, time_varying=varying)
    limits = rmpc.Constraints(x_min=-5, x_max=5, u_min=-1, u_max=1)
    return rmpc.Problem(plant, delay, rmpc.Box(0.02), limits, K=-0.5, x0=2)


def measure(steps: int, varying: bool) -> tuple[float, float, float, float, float]:
    """Return the design's seconds, margin and gigabytes, and the closed loop's gain's bracket."""
    rmpc.design(delayed(1, varying), effort="low")  # loads the modules
    problem, started = delayed(steps, varying), process_time()
    margin, seconds = rmpc.design(problem).margins[0].margin, process_time() - started
    memory, G = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20, problem.plant
    closed = rmpc.Plant(G.A + G.Bu @ problem.K, Bp=G.Bp, Bw=G.Bw, Cq=G.Dqu @ problem.K, Cz=1)
    gain = rmpc.peak_gain(closed, problem.uncertainty, problem.disturbance, effort="low")
    return seconds, margin, memory, gain.lower, gain.upper


def measure_dead_time(steps: int) -> tuple[float, float, int]:
    """Return the seconds and gigabytes for a lag with this dead time, and the entries of its F."""
    rmpc.design(delayed(1, True), effort="low")
    plant = rmpc.Plant(0.9, Bu=0.1, Bw=0.1, dead_time=[steps])
    limits = rmpc.Constraints(x_max=1.2, u_min=-2, u_max=2)
    problem = rmpc.Problem(
        *rmpc.add_input_gain(plant, (0.9, 1.1)), rmpc.Box(0.02), limits,
        R=0.05, references=[(0, 1)], x0=0,
    )  # fmt: skip
    started = process_time()
    F, seconds = rmpc.design(problem).tubes[0].terminal.F, process_time() - started
    return seconds, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20, int((F != 0).sum())


def main() -> None:
    with ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as pool:
        print("dead time  seconds  over 20 steps     GB  entries of the terminal set")
        rows = list(pool.map(measure_dead_time, DEAD_TIMES))
        for steps, (seconds, memory, entries) in zip(DEAD_TIMES, rows, strict=True):
            print(f"{steps:9}{seconds:9.2f}{seconds / rows[0][0]:15.1f}{memory:7.2f}{entries:29}")
        print("\ndelay     steps  seconds  over 3 steps     GB   margin  reached  peak_gain")
        for varying in (False, True):
            first = None
            for steps in DELAYS:
                seconds, margin, memory, lower, upper = pool.submit(
                    measure, steps, varying
                ).result()
                first = first or seconds
                print(
                    f"{'varying' if varying else 'constant':9}{steps:6}{seconds:9.2f}"
                    f"{seconds / first:14.1f}{memory:7.2f}{margin:9.4f}{lower:9.4f}{upper:11.4f}",
                    flush=True,
                )


if __name__ == "__main__":
    main()
