"""The parts of a chat with a model: messages that stay under the frame's bound, and the loop over turns."""

from .conversation import Conversation
from .loop import Again, TurnLoop
from .policies import cut_longest
from .transcript import Transcript

__all__ = ["Again", "Conversation", "Transcript", "TurnLoop", "cut_longest"]
