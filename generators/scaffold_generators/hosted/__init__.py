"""Hosted models, through LiteLLM."""

import os

# LiteLLM reads these as it is imported. Without them it downloads price lists and tokenizers, loads `.env`,
# and logs what we report as errors.
os.environ.setdefault("LITELLM_OFFLINE_MODE", "true")
os.environ.setdefault("LITELLM_LOCAL_MODEL_COST_MAP", "True")
os.environ.setdefault("LITELLM_LOCAL_ANTHROPIC_BETA_HEADERS", "True")
os.environ.setdefault("LITELLM_MODE", "PRODUCTION")
os.environ.setdefault("LITELLM_LOG", "CRITICAL")

import litellm

from .generator import Hosted

litellm.suppress_debug_info = True  # or each failure prints an advertisement on standard output

__all__ = ["Hosted"]
