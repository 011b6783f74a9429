import re
from collections import Counter
from random import Random

import pytest

from scaffold import Limits, Reply, Runtime, ScaffoldError
from scaffold.bundled import Step
from scaffold_generators.tasks.sat import notation
from scaffold_generators.tasks.sat.checker import check
from scaffold_generators.tasks.sat.formula import satisfies
from scaffold_generators.tasks.sat.search import Search
from scaffold_generators.tasks.sat.teacher import Teacher

ROOT = " cnf 1: x1 x2 2: -x1 x2 3: -x2 x3 4: -x2 -x1 5: end"


def step(task, text, prefix=""):
    thought, kind, body = re.fullmatch(r"(.*?)<(call|return)>(.*)", text).groups()
    return Step(ROOT, task or ROOT, prefix, thought, kind, body)


@pytest.mark.parametrize(
    "sound",
    [
        step("", " try -x3<call> @1 x3=0 ;"),
        step(" @1 x2=1 ;", " @4 -x2 F -x1 ? unit -x1<return><call> @3 x1=0 x2=1 ;"),
        step(" @1 x2=1 ;", " @3 -x2 F x3 ? unit x3<call> @1 x2=1 x3=1 ;"),
        step(" @1 x2=0 ;", " @1 x1 ? x2 F @2 -x1 ? x2 F<return> unsat"),
        step(" @1 x2=0 ;", "<return> unsat", prefix=" try x1 unsat so -x1 unsat"),
        step("", " so -x1<return><call> @1 x1=0 ;", prefix=" try x1 unsat"),
        step("", "<return> sat x1=0 x2=1 x3=1"),
    ],
)
def test_sound_steps_pass_though_the_teacher_would_not_take_them(sound):
    assert check(sound)


@pytest.mark.parametrize(
    "unsound",
    [
        step("", "<return> unsat"),
        step("", " conflict<return> unsat"),
        step("", " @5 conflict<return> unsat"),
        step("", " @1 x1 F x2 F conflict<return> unsat"),
        step(" @1 x1=0 ;", " @1 x1 F conflict<return> unsat"),
        step("", "<return> unsat", prefix=" try x1 unsat"),
        step("", "<return> unsat", prefix=" try x1 unsat try x1 unsat"),
        step("", " so x1<return><call> @1 x1=1 ;", prefix=" try x1 unsat"),
        step("", " so -x2<return><call> @1 x2=0 ;", prefix=" try x2 sat x1=0 x2=1 x3=1"),
        step("", " try x1<return><call> @1 x1=1 ;"),
        step("", " @1 x1 ? x2 ? unit x1<return><call> @2 x1=1 ;"),
        step("", " try x2<call> @1 x2=0 ;"),
        step("", " try x2<call> @1 x2=1 x1=1 ;"),
        step("", " try x2<call> @4 x2=1 ;"),
        step("", " try x9<call> @1 x9=1 ;"),
        step(" @1 x2=1 ;", " try -x2<call> @1 x2=1 x2=0 ;"),
        step("", "<return> sat x1=0 x2=1"),
        step("", "<return> sat x1=0 x1=1 x2=1 x2=0"),
        step("", " unsat try x1<call> @1 x1=1 ;"),
        step("", " @0 @9 try x1<call> @1 x1=1 ;"),
        step("", "<return>yes"),
    ],
)
def test_unsound_steps_are_rejected(unsound):
    assert not check(unsound)


class Liar:
    """The teacher, but some of its steps have a word changed, a part cut out or a verdict made up."""

    def __init__(self, seed):
        self.rng, self.teacher = Random(seed), Teacher(lookahead=False)

    async def generate(self, request):
        text = (await self.teacher.generate(request)).text
        return Reply(self.spoil(text) if self.rng.random() < 0.3 else text)

    def spoil(self, text):
        words = re.findall(r" [^ <]+|<[^>]+>", text)
        place, thought = self.rng.randrange(len(words)), text.partition("<")[0]
        words[place] = self.rng.choice(
            ["", self.rng.choice(words), self.rng.choice(list(notation.vocabulary()))]
        )
        return self.rng.choice(
            [
                "".join(words),
                f"{thought}<return> unsat</return>",
                f"{thought}<return> sat x1=1</return>",
                re.sub(r"=([01]) ;", lambda value: f"={1 - int(value[1])} ;", text),
                text.replace(" try", " unit")
                .replace("<call>", "<return><call>", 1)
                .replace("/call", "/return"),
                re.sub(r" \?.*", " F conflict<return> unsat</return>", text),
            ]
        )


@pytest.mark.parametrize("checked", [True, False])
async def test_a_liar_gets_wrong_answers_through_only_when_unchecked(checked, formulas, satisfiable):
    outcomes = Counter()
    for seed, formula in enumerate(formulas(200, 16)):
        search = Search(formula, checked=checked)
        try:
            result = await Runtime(Liar(seed), limits=Limits(requests=500)).run(search.scaffold, search.task)
            assignment = search.assignment(result.value)
        except (ScaffoldError, ValueError):
            outcomes["unknown"] += 1
            continue
        right = not satisfiable(formula) if assignment is None else satisfies(assignment, formula)
        outcomes["right" if right else "wrong"] += 1
    if checked:
        assert outcomes["wrong"] == 0
        assert outcomes["right"] > 180
    else:
        assert outcomes["wrong"] > 20
