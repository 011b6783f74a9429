"""The kit that checks a generator finds each kind of fault, and none in ours."""

import anyio
import anyio.to_thread
import pytest

from scaffold import Reply, Usage
from scaffold.extend import from_spec
from scaffold.testing import Scripted, check_generator


class Sound:
    async def generate(self, request):
        await anyio.sleep(0)
        text = "one two three"[: request.max_tokens]
        return await self.reply(request, text, "stop" if text == "one two three" else "length")

    async def reply(self, request, text, finish):
        return Reply(text, finish, usage=Usage(1, len(text)))


class PlainText(Sound):
    async def reply(self, request, text, finish):
        return text


class Overspends(Sound):
    async def reply(self, request, text, finish):
        return Reply("one two three", usage=Usage(1, 13))


class HidesTheCut(Sound):
    async def reply(self, request, text, finish):
        return Reply(text)


class StreamsTwice(Sound):
    async def reply(self, request, text, finish):
        if request.on_text:
            request.on_text(text * 2)
        return Reply(text, finish)


class StreamsFromAThread(Sound):
    async def reply(self, request, text, finish):
        if request.on_text:
            await anyio.to_thread.run_sync(request.on_text, text)
        return Reply(text, finish)


class EditsMessages(Sound):
    async def reply(self, request, text, finish):
        if not isinstance(request.prompt, str):
            request.prompt[0]["content"] += "!"
        return Reply(text, finish)


class OneAtATime(Sound):
    busy = False

    async def generate(self, request):
        if self.busy:
            raise RuntimeError("busy")
        self.busy = True
        try:
            return await super().generate(request)
        finally:
            self.busy = False


class StuckAfterCancel(Sound):
    broken = False

    async def generate(self, request):
        if self.broken:
            raise RuntimeError("stuck")
        try:
            return await super().generate(request)
        except anyio.get_cancelled_exc_class():
            self.broken = True
            raise


class BadWindow(Sound):
    window = "8k"


@pytest.mark.parametrize(
    ("kind", "problem"),
    [
        (PlainText, "must give a Reply"),
        (Overspends, "must keep to max_tokens"),
        (HidesTheCut, 'finish="length"'),
        (StreamsTwice, "must add up"),
        (StreamsFromAThread, "event loop's thread"),
        (EditsMessages, "must not change"),
        (OneAtATime, "two requests at once"),
        (StuckAfterCancel, "after a cancellation"),
        (BadWindow, "`window` must be"),
        (object, "needs a method"),
    ],
)
async def test_a_fault_is_named(kind, problem):
    with pytest.raises(AssertionError, match=problem):
        await check_generator(kind())


async def test_a_sound_generator_and_the_scripted_one_pass():
    await check_generator(Sound())
    await check_generator(Scripted(*["one two"] * 12))


async def test_hosted_passes(provider):
    provider.respond = lambda _: "one two three"
    await check_generator(provider.model())


@pytest.mark.parametrize("spec", [pytest.param("bundled:go", marks=pytest.mark.heavy), "exact:go"])
async def test_the_go_generators_pass(spec):
    await check_generator(from_spec(spec), "b[.xo./xxoo/.xo./xxoo]", chat=False)


@pytest.mark.parametrize("spec", [pytest.param("bundled:sat", marks=pytest.mark.heavy), "exact:sat"])
async def test_the_sat_generators_pass(spec):
    from scaffold_generators.tasks.sat.search import Search

    await check_generator(from_spec(spec), Search(((1, 2), (-1, 2))).task, chat=False)
