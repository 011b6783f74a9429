"""The journal, from which runs resume and replay. `docs/journal-format.md` has the format.

A run resumes by running its code again from the top, while the journal answers the requests and tool calls that it
holds. Saving the run's state instead would need pickles of live coroutines, which run code when they are read and
do not survive an edit. A log replayed in order would break as soon as two branches finished the other way round. So
each answer is found by a key: its place in the tree of calls, and what was asked.

The invariant: whatever has had an effect rests only on committed rows. An answer is committed before the scaffold
sees it, and an attempt is charged before it is sent. So a kill loses only what was in flight, and renews no budget.

A run      lookup.py finds it, forks.py copies it, and runs.py owns and ends it. arguments.py stores its call.
           visit.py has the state of one start or resume.
The hook   recorder.py keeps frames, and hands the rest to requests.py, tools.py (both on steps.py), races.py,
           spending.py and questions.py (with answers.py, and activity.py to tell when all work waits).
           rewards.py has what frames and evaluations say a run was worth.
Keys       keys.py counts places. identity.py and input_files.py say what stands at each. format_1.py has older keys.
Storage    store/ has the databases, reader.py reads them, and upkeep.py copies and prunes them.
           codec.py, delta.py and encryption.py make the texts.
"""

from .identity import call_id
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
