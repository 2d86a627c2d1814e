"""Kinds of fit crossed with every verb, so that each pair of choices meets at least once.

A call gives an answer, or an `InputError` for one of the `REASONS`. Any other error fails, and so
does any warning but the library's own.
"""

import inspect
import itertools
import pickle
import re

import numpy as np
import pytest

import factorjax as fj
from factorjax.cli.arguments import build_parser
from factorjax.uncertainty import shortlist
from tests.crossing.kinds import FURTHER, IMPOSSIBLE, KINDS, ORIGINS, Kind
from tests.crossing.verbs import COMMANDS, REASONS, VERBS, Case

slow, pytestmark = pytest.mark.slow, pytest.mark.plumbing
#: Functions that take neither a fit nor the inputs of one.
NOT_VERBS = {
    *("read_data", "read_sites", "block_maxima", "register_model"),
    *("pairwise_loglik", "triplewise_loglik", "plot.law_summary"),
}


def pairs_in(kind, origin, verb):
    return set(map(frozenset, itertools.combinations((*kind, origin, verb), 2)))


def covering_plan():
    """Greedily: each verb in turn takes the cases that bring it the most new pairs."""
    plan, met = [], set()
    for verb in VERBS:
        cases = [(kind, origin, verb) for kind in KINDS for origin in ORIGINS]
        while True:
            new = [pairs_in(*case) - met for case in cases]
            gains = [(sum(verb in pair for pair in own), len(own)) for own in new]
            if not max(gains)[0]:
                break
            plan.append(cases[best := gains.index(max(gains))])
            met |= new[best]
    return sorted(plan, key=lambda case: KINDS.index(case[0]))


#: The whole plan compiles for ten minutes, so `make test` runs only these, and not the dearest.
DEAR = "batch|windows|stability|ratio_test|bootstrap|cross.validate|regional|sample"
QUICK = [
    (KINDS[0], "loaded", verb) if "factorjax" in verb else (KINDS[11], "posterior", verb)
    for verb in VERBS
    if not re.search(DEAR, verb)
]
PLAN = list(dict.fromkeys(QUICK + covering_plan()))
#: No command takes a margin from outside the package.
FURTHER_PLAN = [
    (kind, ORIGINS[k % len(ORIGINS)], verb)
    for kind in FURTHER
    for k, verb in enumerate(VERBS)
    if not (kind.margins == "outside" and "factorjax" in verb)
]
#: A score has no posterior.
FURTHER_PLAN = [
    (kind, "fitted" if (kind.tails, origin) == ("score", "posterior") else origin, verb)
    for kind, origin, verb in FURTHER_PLAN
]


def test_each_pair_of_choices_meets():
    choices = [*map(set, zip(*KINDS, strict=True)), ORIGINS, VERBS]
    wanted = {
        frozenset(pair)
        for one, other in itertools.combinations(choices, 2)
        for pair in itertools.product(one, other)
    }
    assert len(choices) == len(Kind._fields) + 2
    met = set().union(*itertools.starmap(pairs_in, PLAN))
    assert wanted - met == set(map(frozenset, IMPOSSIBLE))


def test_every_public_verb_and_command_takes_part():
    public = {name for name in fj.__all__ if inspect.isfunction(getattr(fj, name))}
    public |= {f"plot.{name}" for name in fj.plot.__all__}
    assert public - set(" ".join(VERBS).split()) == NOT_VERBS
    assert {*COMMANDS, "check-device"} == set(build_parser()._subparsers._group_actions[0].choices)


def is_an_answer(found):
    if isinstance(found, fj.Table):
        numbers = [v for column in found.values() for v in column if isinstance(v, float)]
        return np.isfinite(numbers).any()
    if isinstance(found, fj.Estimate):
        return found.lower <= found.value <= found.upper
    return np.isfinite(found).all() if isinstance(found, np.ndarray) else bool(found)


@pytest.mark.filterwarnings("ignore::factorjax.FactorjaxWarning")
@pytest.mark.parametrize(
    ("kind", "origin", "verb"),
    [
        pytest.param(*case, id=" ".join((*case[0], *case[1:])), marks=[slow] * (case not in QUICK))
        for case in PLAN + FURTHER_PLAN
    ],
)
def test_an_answer_or_a_reason(kind, origin, verb, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    case = Case(kind, origin)
    # Each further model would compile for some seconds.
    monkeypatch.setattr(shortlist, "models_for", lambda *_: [case.fit.model])
    assert case.fit.status != "failed"
    try:
        found = VERBS[verb](case)
        assert is_an_answer(found)
        if type(found).__module__.startswith("factorjax."):
            assert repr(pickle.loads(pickle.dumps(found))) == repr(found)
    except fj.InputError as error:
        reasons = [own for words, own in REASONS.items() if re.search(words, str(error))]
        assert any(own & {*kind, origin} for own in reasons), error
