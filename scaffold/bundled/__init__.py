"""Ready scaffolds: the paper's, and agents. Each is a factory, written with the public API alone."""

from .agent import agent
from .code_agent import code_agent
from .diffusion import diffusion
from .prover_verifier import Proof, Review, Verdict, prover_verifier
from .questions import Answer, Citation, Reader, document_qa
from .recursive_model import PAPER_INSTRUCTIONS, recursive_model
from .single_context import chain_of_thought, pencil
from .steps import Step
from .summarization import summarization

__all__ = [
    "PAPER_INSTRUCTIONS",
    "Answer",
    "Citation",
    "Proof",
    "Reader",
    "Review",
    "Step",
    "Verdict",
    "agent",
    "chain_of_thought",
    "code_agent",
    "diffusion",
    "document_qa",
    "pencil",
    "prover_verifier",
    "recursive_model",
    "summarization",
]
