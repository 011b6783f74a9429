"""`Local` beside llama.cpp on a chat model: five kinds of work, and the memory that each engine takes.

python benchmarks/engine_chat.py HuggingFaceTB/SmolLM2-360M-Instruct int8 model-q8_0.gguf [model-q4_k_m.gguf]

`Local` does each work through the runtime, and llama.cpp then computes the very same tokens. Neither speculates.
llama.cpp should be built for this CPU, as `pip install --no-binary llama-cpp-python llama-cpp-python` does.
"""

from __future__ import annotations

import argparse
import json
import resource
import subprocess
import sys
import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import torch

AskPeer = Callable[[dict[str, Any]], dict[str, Any]]
TORCH_ALONE = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def bandwidth() -> float:
    """Bytes a second that PyTorch's threads read from memory. It runs last, since it takes 512 MB."""
    numbers, best = torch.ones(1 << 27), float("inf")
    for _ in range(5):
        started = clock()()
        numbers.sum()
        best = min(best, clock()() - started)
    return numbers.nbytes / best


def clock() -> Callable[[], float]:
    """On one thread, CPU time is what the wall clock of an idle machine would show."""
    return time.process_time if torch.get_num_threads() == 1 else time.perf_counter


def compare(given: argparse.Namespace, peers: dict[Path, AskPeer]) -> None:
    # Imported here, so that they count as memory above PyTorch's own.
    from engine_chat_work import WORKS, Recorder

    from scaffold import Limits, Runtime
    from scaffold_generators import Local

    model = Recorder(Local(given.model, quantize=given.quantize, speculate=False))
    runtime = Runtime(model, limits=Limits(depth=None, concurrency=16))
    model.warm_up()
    peaks = {}
    for name in given.works or WORKS:
        ours, theirs = [], defaultdict[Path, list[dict[str, Any]]](list)
        for _ in range(given.repeats):
            started = clock()()
            stats = runtime.run_sync(WORKS[name]).stats
            ours.append(clock()() - started)
            waves = model.take_waves()
            for path, ask in peers.items():
                theirs[path] += [ask({"waves": waves, "settings": settings}) for settings in given.settings]
        read = stats.input_tokens - stats.cached_tokens
        print(
            f"{name}: Local read {read} and wrote {stats.output_tokens} in {min(ours):.2f} to {max(ours):.2f} s"
        )
        for path, answers in theirs.items():
            best, peaks[path.name] = (
                min(answers, key=lambda answer: answer["seconds"]),
                answers[-1]["peak"] >> 10,
            )
            print(
                f"  {path.name} read {best['read']} in {best['seconds']:.2f} s with {best['settings']}: "
                f"{best['seconds'] / min(ours):.2f} times as long",
                flush=True,
            )
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - TORCH_ALONE
    print(f"Peak MiB: Local {peak >> 10} above PyTorch's {TORCH_ALONE >> 10}, llama.cpp {peaks}")
    size, speed = given.gguf[0].stat().st_size, bandwidth()
    print(
        f"The limit for one reply: {size / 1e6:.0f} MB at {speed / 1e9:.1f} GB/s is {size / speed * 1e3:.0f} ms a token"
    )


def agreement(given: argparse.Namespace, ask_peer: AskPeer) -> None:
    """How often each engine's greedy token is float32's, along the replies that float32 writes."""
    from engine_chat_work import Recorder, everyday

    from scaffold import Limits, Runtime
    from scaffold_generators import Local

    exact = Recorder(Local(given.model))
    Runtime(exact, limits=Limits(concurrency=16)).run_sync(everyday)
    asked = [request for wave in exact.take_waves() for request in wave]
    wanted = exact.greedy_tokens(asked)
    del exact
    chosen = ask_peer({"waves": [asked], "settings": given.settings[0]})["chosen"]
    ours = Recorder(Local(given.model, quantize=given.quantize)).greedy_tokens(asked)
    theirs = [token for request in asked for token in chosen[str(request["frame"])]]
    for name, tokens in (("Local", ours), ("llama.cpp", theirs)):
        same = sum(token == other for token, other in zip(tokens, wanted, strict=True))
        print(f"{name}: {same} of {len(wanted)} greedy tokens are float32's ({same / len(wanted):.1%})")


@contextmanager
def peer(given: argparse.Namespace, gguf: Path) -> Iterator[AskPeer]:
    command = [given.python, Path(__file__).with_name("engine_chat_peer.py"), gguf, str(given.threads)]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as process:

        def ask(question: dict[str, Any]) -> dict[str, Any]:
            assert process.stdout is not None
            print(json.dumps(question), file=process.stdin, flush=True)
            return dict(json.loads(process.stdout.readline() or sys.exit("llama.cpp's process has ended")))

        yield ask


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("model")
    parser.add_argument("quantize", choices=["int8", "float16"])
    parser.add_argument("gguf", type=Path, nargs="+", help="the same model, first in Q8_0 or F16")
    parser.add_argument("--python", default=sys.executable, help="one that has llama-cpp-python")
    parser.add_argument("--threads", type=int, default=torch.get_num_threads())
    parser.add_argument("--repeats", type=int, default=3, help="the fastest counts")
    parser.add_argument("--works", nargs="+")
    parser.add_argument(
        "--agreement", action="store_true", help="compare greedy tokens with float32's instead"
    )
    choices = ["flash,unified", "flash,apart", "plain,unified", "plain,apart"]
    parser.add_argument(
        "--settings", nargs="+", choices=choices, default=choices[:1], help="llama.cpp's attention and cache"
    )
    given = parser.parse_args()
    torch.set_num_threads(given.threads)
    with ExitStack() as stack:
        peers = {path: stack.enter_context(peer(given, path)) for path in given.gguf}
        if given.agreement:
            agreement(given, peers[given.gguf[0]])
        else:
            compare(given, peers)


if __name__ == "__main__":
    main()
