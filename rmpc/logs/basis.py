"""What the bounds of an identified rig rest on, in the words of file, verdict and report."""

from rmpc.modelling.identification.outputs import WIDENING, largest
from rmpc.modelling.identification.rig import Rig
from rmpc.support.digits import count, up

CAVEAT = (
    "A log proves no bound. The guarantee holds while the rig stays within these bounds, from a "
    "start at rest at the operating point. Check each new log with `rmpc validate`."
)


def sources(rig: Rig) -> str:
    """Name the data."""
    names = ", ".join(dict.fromkeys(log.source for log in rig.logs))
    return f"{count(sum(map(len, rig.logs)), 'step')} of {names}"


def rests_on(rig: Rig) -> list[str]:
    """Return a sentence per output."""
    sentences = []
    for name, model in zip(rig.names.outputs, rig.models, strict=True):
        fitted, unseen = up(largest(model.fitted), 3), up(largest(model.unseen), 3)
        hidden = "a whole log" if model.whole_logs else "part of the rows"
        rule = f"{WIDENING:g} times the larger"
        if model.integrates:
            rule = (
                f"{WIDENING:g} times what is left of those misses beside a drift, whose rate is "
                f"widened alike to ±{up(model.drift, 3)}"
            )
        elif model.whole_logs:
            rule = f"{WIDENING:g} times the first, or the second if that is more"
        sentences.append(
            f"{name}: the model misses the logs by at most {fitted}. Fitted without {hidden}, it "
            f"misses what was left out by at most {unseen}. The bound of ±{up(model.bound, 3)} is "
            f"{rule}."
        )
    return sentences
