"""Fill the gaps in a TEXT by diffusion, with a masked language model as the denoiser.

Each step predicts every [MASK] and keeps only the leftmost, so each word is chosen in the light of those before.
"""

import click

from scaffold import Runtime, events
from scaffold.bundled import diffusion
from scaffold.extend import InputError, Script, say

TEXT = "She poured a cup of [MASK], sat down by the [MASK] and began to [MASK] a letter to her [MASK]."


def show_step(event: events.Event) -> None:
    if isinstance(event, events.RequestSent):
        say(event.request.text)


@click.command(cls=Script, help=__doc__)
@click.argument("text", default=TEXT)
@click.option("--model", default="hf:distilbert/distilbert-base-uncased", show_default=True)
def main(text: str, model: str) -> None:
    if "[MASK]" not in text:
        raise InputError("the text has no [MASK] to fill")
    say(Runtime(model, on_event=show_step).run_sync(diffusion(), text).value)


if __name__ == "__main__":
    main()
