"""Which ranked fit to keep: the simplest sound one that the data cannot tell from the best."""

from collections.abc import Callable
from typing import NamedTuple

from factorjax.fitting.pair_check import misfits_of_model
from factorjax.fitting.result import Fit, solution_of
from factorjax.fitting.verdict import is_singular

#: Models whose scores are this close are tied.
_TIE = 0.1
#: A lead of fewer standard errors than this is noise. A singular fit needs more, because its
#: penalty cannot be trusted.
_CLEAR, _CLEAR_IF_SINGULAR = 2, 3.5


class Lead(NamedTuple):
    """How far one model's score is ahead of another's."""

    gain: float
    error: float

    def passes(self, errors: float = _CLEAR) -> bool:
        return self.gain > errors * self.error + _TIE

    def __str__(self) -> str:
        return f"{self.gain:.4g} ± {self.error:.3g}"


def misfit_note(fit: Fit) -> str | None:
    """Return a sentence on where the model's dependence is not the data's, if anywhere."""
    solution = solution_of(fit)
    if solution.failed or not (found := misfits_of_model(solution)):
        return None
    return (
        f"The {fit.model.label} model misfits these data: {'; '.join(map(str, found[:2]))}. Joint "
        "risks there may be far off. See pair_diagnostics."
    )


def doubted_by_eta(fit: Fit) -> bool:
    solution = solution_of(fit)
    return (
        not solution.failed
        and bool(solution.tail_check().caveat)
        and not solution.tail_check().independent
    )


def _persists(fit: Fit) -> bool:
    return solution_of(fit).family.persists


class Choice:
    """The choice among fits that come best first. `lead` compares two of them, by name."""

    def __init__(self, ranked: dict[str, Fit], lead: Callable[[str, str], Lead]) -> None:
        self._fits, self._lead, first = ranked, lead, next(iter(ranked))
        self._singular = [name for name, fit in ranked.items() if is_singular(fit.notes)]
        regular = [name for name in ranked if name not in self._singular]
        if not regular or lead(first, regular[0]).passes(_CLEAR_IF_SINGULAR):
            self._best, self._tied = first, [first]
        else:
            self._best = regular[0]
            self._tied = [name for name in regular if not lead(self._best, name).passes()]
        # Of two that are as simple, persisting dependence gives the more cautious joint risks.
        simplest = sorted(
            self._tied, key=lambda k: (ranked[k].n_parameters, not _persists(ranked[k]))
        )
        sound = (k for k in simplest if not (doubted_by_eta(ranked[k]) or misfit_note(ranked[k])))
        self.kept = next(sound, simplest[0])
        self._passed_over = simplest[: simplest.index(self.kept)]

    def verdict(self, name: str) -> str:
        """Return a word or two on why a model was kept, or was not."""
        if name == self.kept:
            return "kept, but misfits" if misfit_note(self._fits[name]) else "kept"
        if name in self._singular:
            return "singular"
        return (
            "misfits" if name in self._passed_over else "as good" if name in self._tied else "worse"
        )

    def _reason(self, score: str) -> str:
        kept, best, rivals = self.kept, self._best, [k for k in self._fits if k != self.kept]
        if not rivals:
            return f"Keep {kept}: no other model on the shortlist could be fitted."
        if kept != best:
            sound = " sound" * bool(self._passed_over)
            return (
                f"Keep {kept}: it is the simplest{sound} model that these data cannot tell from "
                f"the best. The lead of {best}, {self._lead(best, kept)} in {score}, is within "
                "noise."
            )
        rival = next((name for name in rivals if name not in self._singular), rivals[0])
        if (lead := self._lead(kept, rival)).gain < 0:
            return f"Keep {kept}: the other fits are singular."
        noise = "beyond" if lead.passes() else "within"
        return f"Keep {kept}: it leads {rival} by {lead} in {score}, which is {noise} noise."

    def _on_fading(self) -> str:
        fits, persists = self._fits, _persists(self._fits[self.kept])
        kind = "fades" if persists else "persists"
        if not (rivals := [name for name, fit in fits.items() if _persists(fit) != persists]):
            return f"No model in which dependence {kind} could be fitted, so that is untested."
        own = next(name for name, fit in fits.items() if _persists(fit) == persists)
        doubted = doubted_by_eta(fits[self.kept])
        for who, name in () if doubted else (("It", self.kept), (f"The {own} model", own)):
            if self._lead(name, rivals[0]).passes():
                return f"{who} clearly beats the shortlist's models in which dependence {kind}."
        # A model on an edge may merely have become another.
        regular = (name for name in rivals if fits[name].status == "converged")
        rival = next((k for k in regular if self._lead(rivals[0], k).gain < _TIE), rivals[0])
        doubt = (
            "Its η is not the data's, as its notes say"
            if doubted
            else "These data do not tell whether dependence fades in the extremes"
        )
        return f"{doubt}, so compute rare risks under {rival} too."

    def sentence(self, score: str) -> str:
        """Return the verdict in words. `score` names what the fits were ranked by."""
        parts = [self._reason(score), *[self._on_fading()] * (len(self._fits) > 1)]
        first = next(iter(self._fits))
        if first != self._best:
            parts.append(f"The fit of {first} scores higher, but is singular.")
        elif first in self._singular:
            parts.append("It is singular, so its risks mean more than its parameters do.")
        return " ".join(filter(None, [*parts, misfit_note(self._fits[self.kept])]))
