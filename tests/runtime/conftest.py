import inspect

import anyio
import pytest


@pytest.fixture(params=["asyncio", "trio"])
def backend(request):
    return request.param


@pytest.hookimpl(tryfirst=True)
def pytest_pycollect_makeitem(collector, name, obj):
    """Run each async test of this folder on both event loops."""
    if name.startswith("test_") and inspect.iscoroutinefunction(obj):

        def on_each_backend(backend, **fixtures):
            anyio.run(lambda: obj(**fixtures), backend=backend)

        signature = inspect.signature(obj)
        backend = inspect.Parameter("backend", inspect.Parameter.POSITIONAL_OR_KEYWORD)
        on_each_backend.__signature__ = signature.replace(
            parameters=[backend, *signature.parameters.values()]
        )
        on_each_backend.pytestmark = getattr(obj, "pytestmark", [])
        setattr(collector.obj, name, on_each_backend)
        return list(collector._genfunctions(name, on_each_backend))
    return None
