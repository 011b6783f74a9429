"""When two calls are the same: the one definition behind the memo, votes, a journal's keys and the choice of a run.

Users declare it: a `run_id` names a run, and a `fingerprint` names a generator, a tool or any other object. Where they
have not, it is inferred here from closures, attributes and bytecode. Going by a function's name alone was rejected,
since two closures of one function may hold two users' data. Add no more inferences: ask for a `fingerprint` instead.

The invariant: two calls count as the same only where that can be told. In doubt a request is paid for again, and
nobody gets another's answer.

A value is written as a text that only an equal value of the same class has, in any process. There are three views:

`Exact`     All that the value holds. What cannot be read (a socket, a huge graph) is listed in `unknown`, and then
            equal texts prove nothing.
`InProcess` The same, and two objects that Python calls different are different. Nothing is unknown.
`Settled`   Data as in `Exact`, but of a function or an object only its settings, and not the state that its work
            changes. A key made from that state would not be found again on a resume, and a tool would act twice.
"""

from .exact import Exact
from .in_process import InProcess
from .settled import Settled, generator_identity

__all__ = ["Exact", "InProcess", "Settled", "generator_identity"]
