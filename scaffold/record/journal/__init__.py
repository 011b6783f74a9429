"""The journal: one SQLite file from which runs resume and replay. `docs/journal-format.md` has the format.

runs.py       Choosing and claiming a run, and noting how it ended
recorder.py   The hook. It keeps frames itself, and hands the rest to those below
requests.py   Requests
tools.py      Tool calls
races.py      Combinators
accounts.py   What budgets have spent
questions.py  Pauses
"""

from .naming import call_id
from .reader import FrameRecord, JournalReader, QuestionRecord, RunRecord, StepRecord
from .runs import delete_run, recording, retire

__all__ = [
    "FrameRecord",
    "JournalReader",
    "QuestionRecord",
    "RunRecord",
    "StepRecord",
    "call_id",
    "delete_run",
    "recording",
    "retire",
]
