"""`scaffold ask --workspace`: an agent's run, and then the list of the files that it changed."""

from __future__ import annotations

from collections.abc import Awaitable, Callable
from dataclasses import replace
from functools import partial

import click

from ..runtime.calls.pausing import recorded
from ..runtime.stats import Result
from ..tools import Workspace
from .output import one_line, say, warn
from .session import Session


class Work:
    """The runs of one command in a folder. The list is printed when the command ends, however it ends."""

    def __init__(self, folder: str, as_json: bool) -> None:
        self.workspace = Workspace(folder)
        self.fingerprint = self.workspace.fingerprint
        self._before: dict[str, str] | None = None
        click.get_current_context().call_on_close(partial(self._list_changes, warn if as_json else say))

    async def run(
        self, session: Session, agent: Callable[..., Awaitable[str]], *args: object, row: object
    ) -> Result[str]:
        async def workspace(*args: object) -> str:
            # In the journal, so that the list also has what was changed before a resume.
            before: dict[str, str] = await recorded("files", self.workspace.snapshot)
            self._before = before if self._before is None else self._before
            return await agent(*args)

        runtime, limits = session.runtime, session.runtime.settings["limits"]
        # That frame is ours, and must not use up the user's limits.
        more = {name: most + 1 for name in ("depth", "frames") if (most := getattr(limits, name)) is not None}
        session.runtime = runtime.options(limits=replace(limits, **more))
        try:
            return await session.run(workspace, *args, row=row)
        finally:
            session.runtime = runtime

    def _list_changes(self, tell: Callable[[str], None]) -> None:
        if self._before is not None:
            changes = self.workspace.changes(self._before)
            tell("\nChanged files:" if changes else "\nNo file was changed.")
            for name, how in changes.items():
                tell(f"  {how:8}{one_line(name)}")
