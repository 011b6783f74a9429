"""A seeded harbour record, one statement a line, and questions about it whose answers are known.

Everything in it is made up, so no model knows an answer without reading.
"""

from __future__ import annotations

import random
from collections import Counter
from itertools import product
from typing import Literal, NamedTuple


def _list(text: str) -> list[str]:
    return [item.strip() for item in text.split(",")]


FIRST = _list(
    "Ada, Bruno, Clara, Dmitri, Elena, Farid, Greta, Hugo, Ines, Jonas, Keiko, Leon, Mara, Nils, Olga"
)
LAST = _list("Abbot, Brandt, Castell, Dunmore, Ekberg, Falk, Garrow, Holt, Ivers, Jessop, Kovac, Lund, Moss")
BOATS = _list(
    """Albatross, Aurora, Beacon, Bluebell, Comet, Cormorant, Curlew, Dolphin, Eclipse, Falcon, Firefly, Gannet,
    Halcyon, Heron, Juniper, Kestrel, Kingfisher, Lapwing, Magpie, Marigold, Meridian, Nautilus, Neptune, Orion,
    Osprey, Pelican, Petrel, Plover, Primrose, Puffin, Raven, Sandpiper, Skylark, Sparrow, Starling, Tempest,
    Thistle, Trident, Valiant, Zephyr"""
)
MONTHS = _list("January, February, March, April, June, July, August, September, October, November, December")
TOWNS = _list(
    """Bergen, Bilbao, Bremen, Cadiz, Cork, Dover, Dundee, Galway, Gdansk, Genoa, Hull, Lisbon, Malmo, Naples,
    Ostend, Porto, Riga, Split, Tallinn, Turku"""
)
INSTRUMENTS = _list(
    "accordion, banjo, cello, clarinet, drums, flute, guitar, harp, mandolin, oboe, piano, trumpet, tuba, violin"
)
PETS = _list("cat, dog, duck, ferret, goat, goldfish, hamster, lizard, parrot, pony, rabbit, tortoise")
CARGOES = _list(
    "apples, bricks, coal, coffee, copper, cotton, gravel, paper, rice, salt, sugar, tea, timber, wool"
)

# Each relation has its values, the ways in which the record states it, and its question.
OF_PEOPLE = [
    (TOWNS, ("{0} was born in {1}.", "{1} is the town where {0} was born."), "In which town was {0} born?"),
    (
        INSTRUMENTS,
        ("{0} plays the {1}.", "In the band, {0} plays the {1}."),
        "What instrument does {0} play?",
    ),
    (PETS, ("{0} has a pet {1}.", "{0} keeps a {1} as a pet."), "What pet does {0} have?"),
]
OF_BOATS = [
    (
        [str(year) for year in range(1920, 1990)],
        ("The {0} was built in {1}.", "The shipyard built the {0} in {1}."),
        "In which year was the {0} built?",
    ),
    (
        CARGOES,
        ("The {0} carries {1}.", "The usual cargo of the {0} is {1}."),
        "What cargo does the {0} carry?",
    ),
]
ROLES = ("captain", "cook")
EVENTS = {
    "ran aground": "run aground",
    "lost an anchor": "lose an anchor",
    "won a race": "win a race",
    "failed an inspection": "fail an inspection",
    "rescued a swimmer": "rescue a swimmer",
    "arrived late": "arrive late",
    "took on fuel": "take on fuel",
    "towed a barge": "tow a barge",
    "tore a sail": "tear a sail",
    "paid a fine": "pay a fine",
}


class Question(NamedTuple):
    kind: Literal["fact", "two hops", "count"]
    text: str
    answer: str


def make(seed: int, each: int = 10) -> tuple[str, list[Question]]:
    """A record of about 700 lines, and `each` questions of each kind, the kinds in turn. `each` is 20 at most."""
    rng = random.Random(seed)
    people = [" ".join(name) for name in rng.sample(list(product(FIRST, LAST)), len(BOATS) * len(ROLES))]
    lines: list[str] = []
    facts: list[Question] = []
    hops: list[Question] = []

    def state(subject: str, values: list[str], forms: tuple[str, ...]) -> str:
        value = rng.choice(values)
        lines.append(rng.choice(forms).format(subject, value))
        return value

    for person, (boat, role) in zip(people, product(BOATS, ROLES), strict=True):
        post = f"the {role} of the {boat}"
        lines.append(rng.choice((f"{person} is {post}.", f"T{post[1:]} is {person}.")))
        for values, forms, question in OF_PEOPLE:
            value = state(person, values, forms)
            facts.append(Question("fact", question.format(person), value))
            hops.append(Question("two hops", question.format(post), value))
    for boat, (values, forms, question) in product(BOATS, OF_BOATS):
        facts.append(Question("fact", question.format(boat), state(boat, values, forms)))

    events = [(rng.choice(BOATS), rng.choice(list(EVENTS))) for _ in range(200)]
    habits = [(boat, rng.choice(list(EVENTS))) for boat in rng.sample(BOATS, 20)]
    events += [habit for habit in habits for _ in range(rng.randint(2, 8))]
    lines += [f"On {rng.choice(MONTHS)} {rng.randint(1, 28)} the {boat} {event}." for boat, event in events]
    times = Counter(events)
    counts = [
        Question("count", f"How many times did the {boat} {EVENTS[event]}?", str(times[boat, event]))
        for boat, event in habits
    ]

    rng.shuffle(lines)
    chosen = zip(*(rng.sample(questions, each) for questions in (facts, hops, counts)), strict=True)
    return "".join(f"{line}\n" for line in lines), [question for three in chosen for question in three]
