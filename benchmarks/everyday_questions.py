"""Everyday questions, each with a pattern that a right answer matches. All of this is model-written."""

PLAIN = {
    "What is the capital of Australia?": r"canberra",
    "Who painted the Mona Lisa?": r"leonardo|da vinci",
    "How many minutes are there in three hours?": r"\b180\b",
    "What is 15% of 200?": r"\b30\b",
    "At what temperature does water boil, in Celsius?": r"\b100\b",
    "How do you say 'thank you' in French?": r"merci",
    "What is the plural of 'mouse'?": r"\bmice\b",
    "Which planet is closest to the Sun?": r"mercury",
    "In which year did the Second World War end?": r"\b1945\b",
    "What is the main ingredient of guacamole?": r"avocado",
    "Which git command shows the history of commits?": r"git log",
    "How do I open a file for reading in Python?": r"\bopen\(",
    "A shirt costs $20 and is 25% off. What do I pay?": r"\b15\b",
    "If today is Monday, what day is it in three days?": r"thursday",
    "What currency do I need for a trip to Japan?": r"\byen\b",
    "Which vitamin does the body make from sunlight?": r"vitamin d\b",
    "Give me a synonym for 'happy'.": r"joy|cheer|glad|content|delight|pleased|elated",
    "Sort these numbers from small to large: 9, 2, 7.": r"2\D{1,6}7\D{1,6}9",
    "What does CPU stand for?": r"central processing unit",
    "What language is spoken in Brazil?": r"portuguese",
    "Correct the spelling: 'I recieved your letter.'": r"received",
    "How many grams are in two kilograms?": r"\b2,?000\b",
    "What colour do I get if I mix blue and yellow paint?": r"green",
    "Which organ pumps blood around the body?": r"heart",
    "Tom has 3 boxes of 6 eggs and breaks 2 eggs. How many are left?": r"\b16\b",
    "Which river flows through the capital of France?": r"seine",
    "Why do we have day and night?": r"rotat|spin",
    "Write a one-line birthday greeting for my friend Sam.": r"birthday.*\bsam\b|\bsam\b.*birthday",
    "What gas do plants take in for photosynthesis?": r"carbon dioxide|co2",
    "What is the square root of 81?": r"\b9\b|\bnine\b",
}

DOCUMENTS = {
    """Hi all,

The team offsite has moved from Tuesday to Thursday, because the hall is being painted. We meet at 9:30 at
the Linden Hotel. Priya is organising the catering, so tell her about any allergies. Please bring a laptop.
The budget is $45 a head.

Marco""": {
        "On which day is the offsite now?": r"thursday",
        "Why was the offsite moved?": r"paint",
        "Who should I tell about my nut allergy?": r"priya",
        "At which hotel do we meet?": r"linden",
        "What do I have to bring?": r"laptop",
    },
    """Lentil soup (serves four)

Fry one onion in olive oil. Add 250 grams of red lentils, a teaspoon of cumin and a litre of stock. Simmer
for 25 minutes. Finish with the juice of a lemon. The soup keeps for three days in the fridge.""": {
        "How many people does the soup serve?": r"\bfour\b|\b4\b",
        "How long does the soup simmer?": r"\b25\b",
        "Which spice goes into the soup?": r"cumin",
        "How many grams of lentils do I need?": r"\b250\b",
        "How long can I store the leftovers?": r"three days|3 days",
    },
    """The flat at 14 Alder Road is let to Nora Quist from 1 March. The rent is $950 a month, due on the fifth.
The deposit is $1,900. Cats are allowed, but dogs are not. Either side may end the lease with two months'
notice. The landlord, Mr. Okafor, pays for water, and the tenant pays for electricity.""": {
        "How much is the rent?": r"\b950\b",
        "What is the landlord's name?": r"okafor",
        "Can the tenant keep a dog?": r"^\W*no\b|not allowed|cannot|can't",
        "How much notice ends the lease?": r"two months|2 months",
        "Which utility does the tenant pay for?": r"^(?!.*water).*electricity",
    },
    """The Breva kettle holds 1.7 litres. A blue light means that it is heating, and a red light that it is
empty. Descale it every month with white vinegar. Never put the base in water. The warranty lasts five years
and does not cover limescale.""": {
        "What is the capacity of the kettle?": r"1\.7",
        "What does the red light mean?": r"empty",
        "What should I descale the kettle with?": r"vinegar",
        "How long is the warranty on the kettle?": r"five years|5 years",
        "How often should I descale it?": r"every month|monthly|once a month",
    },
    """08:02 backup started on host kappa
08:17 backup failed: disk full
08:20 alert sent to Dana
09:05 Dana deleted 40 GB of old snapshots
09:30 backup finished""": {
        "Why did the backup fail?": r"disk.*full|full disk|disk space",
        "Who got the alert?": r"dana",
        "On which host did the backup run?": r"kappa",
        "When did the backup finish?": r"9:30",
        "How much data was deleted?": r"\b40\b",
    },
    """Harwick's new library opened on Saturday after two years of building work. It was designed by Ilse Varga,
who grew up in Trieste. It cost 6 million euros and has a garden on its roof. The mayor, Paul Denny, cut the
ribbon. The library is closed on Mondays.""": {
        "Who designed the library?": r"varga",
        "What did the library cost?": r"(6|six) million",
        "What is on the roof of the library?": r"garden",
        "On which day is the library closed?": r"monday",
        "Where did the designer of the library grow up?": r"trieste",
    },
}
