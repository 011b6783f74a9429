"""Getting a plan to a worker, and its rows back."""

from __future__ import annotations

import io
import pickle
import pkgutil
import sys
import sysconfig
from dataclasses import dataclass, field, replace
from pathlib import Path
from types import FunctionType, ModuleType
from typing import Any

import cloudpickle

from ..redaction import describe
from ..runtime.calls.run import new_run_id
from ..runtime.errors import ScaffoldError
from ..runtime.frame import CURRENT
from .inputs import Item
from .plan import Plan, Row

_INSTALLED = tuple({sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")})


@dataclass(frozen=True, repr=False)  # a generator's options may hold a key, and Dask logs arguments
class Shipment:
    """A pickled plan, with the name, path and source of each of the user's own files that it refers to.

    So workers need no copy of those files, and ones that outlive a job never run yesterday's.
    """

    plan: bytes
    files: list[tuple[str, str, bytes]]
    id: str = field(default_factory=new_run_id)

    def unpack(self) -> Plan[Any]:
        for name, path, source in self.files:
            if (folder := str(Path(path).parent)) not in sys.path:
                sys.path.insert(0, folder)  # its neighbours are found if this machine has them
            module = sys.modules[name] = ModuleType(name)
            module.__file__ = path
            exec(compile(source, path, "exec", dont_inherit=True), vars(module))
        plan: Plan[Any] = pickle.loads(self.plan)
        return plan


def ship(plan: Plan[Any]) -> Shipment:
    """Raises ScaffoldError if a part of the plan cannot be pickled."""
    buffer = io.BytesIO()
    pickler = _Pickler(buffer)
    try:
        pickler.dump(plan)
    except Exception as error:
        raise ScaffoldError(
            f"The scaffold and the runtime's settings cannot be sent to workers ({describe(error)}). "
            "Name models by spec, and make clients and tracer providers in the scaffold's module"
        ) from error
    paths = {name: _own_file(name) for name in list(sys.modules) if name in pickler.modules}
    files = [(name, path, Path(path).read_bytes()) for name, path in paths.items() if path]
    return Shipment(buffer.getvalue(), files)


class _Pickler(cloudpickle.Pickler):  # type: ignore[misc]
    def __init__(self, file: io.BytesIO) -> None:
        super().__init__(file)
        self.modules: set[str] = set()

    def reducer_override(self, value: object) -> Any:
        # A scaffold from a script or a factory goes by value, and its wrapper reads this variable.
        if value is CURRENT:
            return pkgutil.resolve_name, ("scaffold.runtime.frame:CURRENT",)
        if isinstance(value, type | FunctionType):
            self.modules.add(value.__module__)
        return super().reducer_override(value)


def _own_file(name: str) -> str | None:
    """The path of a module that is one file outside any package, and is not installed."""
    module = sys.modules[name]
    path: str = getattr(module, "__file__", None) or ""
    loose = name != "__main__" and "." not in name and not hasattr(module, "__path__")
    return path if loose and path.endswith(".py") and not path.startswith(_INSTALLED) else None


def pack_item(item: Item) -> Item:
    """The item with its value pickled, to be read once the worker has the user's files."""
    return item._replace(value=cloudpickle.dumps(item.value))


def pack_row(row: Row[Any]) -> bytes:
    """The row pickled; or, where that cannot be done, a row that says so."""
    try:
        packed = bytes(cloudpickle.dumps(row))
        if row.error is not None:
            pickle.loads(packed)  # many exceptions can be written but not read
        return packed
    except Exception as error:
        problem = f"The value cannot be sent back from its worker ({describe(error)})"
        failure = ScaffoldError(problem if row.error is None else describe(row.error))
        return pickle.dumps(replace(row, value=None, error=failure))
