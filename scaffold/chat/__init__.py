"""The parts of a chat with a model: messages that stay under the frame's bound, and the loop over turns."""

from .conversation import Conversation
from .loop import Again, TurnLoop
from .policies import cut_longest
from .transcript import Transcript, capture_messages

__all__ = ["Again", "Conversation", "Transcript", "TurnLoop", "capture_messages", "cut_longest"]
