"""From the stated problem to its standard form, step by step (theory.md, "The standard form").

Every step copies entries, subtracts the operating point or rounds an exact value, so the form is
the same on every machine.
"""

from weakref import WeakKeyDictionary

from rmpc.model.problem import Problem
from rmpc.standard.carried_states import with_carried_states
from rmpc.standard.form import StandardForm
from rmpc.standard.increments import with_increments
from rmpc.standard.operating_point import centred
from rmpc.standard.prices import with_weights
from rmpc.standard.sampling.discrete_form import with_sampling_error

# A problem is frozen, and is known by its identity.
_FORMS: WeakKeyDictionary[Problem, dict[bool, StandardForm]] = WeakKeyDictionary()


def standard_form(problem: Problem, increments: bool = False) -> StandardForm:
    """Return the standard form. Limits keep their names, and the user's states come first.

    With `increments`, short input delays become gains on the input's increments.
    """
    forms = _FORMS.setdefault(problem, {})
    if increments not in forms:
        reduce = _of_matrices if problem.plant.equations is None else _of_equations
        form = reduce(problem, increments)
        forms[increments] = with_weights(form) if problem.priced else form
    return forms[increments]


def _of_matrices(problem: Problem, increments: bool) -> StandardForm:
    reduced = with_carried_states(with_sampling_error(centred(problem)).problem)
    return StandardForm.of(with_increments(reduced) if increments else reduced)


def _of_equations(problem: Problem, increments: bool) -> StandardForm:
    # A plant of matrices may need no FLINT.
    from rmpc.standard.slopes.anchors import without_anchors
    from rmpc.standard.slopes.linearised import Linearised

    if increments and all(block.memoryless for block in problem.uncertainty):
        return standard_form(problem)
    linear = Linearised(problem)
    sampled = with_sampling_error(linear.problem, linear.bounds.watched, absorbing=True)
    reduced = with_carried_states(sampled.problem)
    reduced = with_increments(reduced) if increments else reduced
    return StandardForm.of(*without_anchors(reduced, linear, sampled.sources))
