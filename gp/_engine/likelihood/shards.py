"""Work shared between the processes of ``torch.distributed``.

Rank 0 alone runs the search. The others evaluate their share of the blocks at whatever point it
sends them, so ranks whose processors round differently cannot drift apart.
"""

import atexit
import contextlib
import datetime
import functools
import operator
import os
from collections.abc import Callable, Iterator
from types import SimpleNamespace
from typing import Any, TypeVar

import torch
import torch.distributed as dist

from .block_sums import BlockLikelihood
from .marginal import MarginalLikelihood

# A rank that dies closes its sockets and is noticed at once. This bounds the wait for one that
# freezes, and must exceed the longest pass.
_TIMEOUT = datetime.timedelta(minutes=10)
_PASSES = ("sums", "scores", "by_row", "derivatives")

T = TypeVar("T")


class LostContact(RuntimeError):
    pass


class Team:
    """A team of this process alone. ``Ranks`` has the same methods for several processes."""

    is_leader = True

    def check_same(self, checksum: int) -> None:
        pass

    def lead(self, work: Callable[[], T]) -> T:
        return work()

    def shared(self, likelihood: BlockLikelihood) -> MarginalLikelihood:
        return MarginalLikelihood(likelihood)


@contextlib.contextmanager
def team(distributed: bool, device: torch.device) -> Iterator[Team]:
    if not distributed:
        yield Team()
        return
    if not dist.is_initialized():
        if "RANK" not in os.environ:
            raise ValueError(
                "distributed=True needs a process group. Launch the script with torchrun, or "
                "call torch.distributed.init_process_group first."
            )
        dist.init_process_group("gloo", timeout=_TIMEOUT)
        atexit.register(lambda: dist.is_initialized() and dist.destroy_process_group())
    if "cpu:" in dist.get_backend_config():
        yield Ranks(None, device)
        return
    # The messages are small and live on the host, which a group for GPUs alone cannot serve.
    group = dist.new_group(backend="gloo", timeout=_TIMEOUT)
    try:
        yield Ranks(group, device)
    finally:
        dist.destroy_process_group(group)


class Ranks(Team):
    def __init__(self, group: Any, device: torch.device) -> None:
        self._group, self._device = group, device
        self._rank, self._size = dist.get_rank(), dist.get_world_size()
        self.is_leader = self._rank == 0
        self._loaded: BlockLikelihood | None = None  # the one of which each rank holds a share
        self._share: BlockLikelihood | None = None

    def check_same(self, checksum: int) -> None:
        if len(set(self._gather(checksum))) > 1:
            raise ValueError(
                "The ranks hold different data or options. Give every rank the whole data set and "
                "the same arguments; the work is divided for you."
            )

    def lead(self, work: Callable[[], T]) -> T:
        """Every rank returns what ``work`` returns on rank 0, or raises what it raises."""
        if not self.is_leader:
            return self._serve()
        try:
            result = work()
        except LostContact:
            raise
        except Exception as error:
            self._broadcast("raise", error)
            raise
        return self._broadcast("return", result)[1]

    def shared(self, likelihood: BlockLikelihood) -> MarginalLikelihood:
        passes = {name: functools.partial(self._ask, likelihood, name) for name in _PASSES}
        return MarginalLikelihood(likelihood, SimpleNamespace(**passes))

    def _serve(self) -> Any:
        while True:
            request, content = self._broadcast()
            if request == "return":
                return content
            if request == "raise":
                raise content
            self._answer(request, content)

    def _ask(self, likelihood: BlockLikelihood, method: str, *arguments: Any) -> Any:
        if likelihood is not self._loaded:
            whole = likelihood.share(0, 1, torch.device("cpu"))
            self._answer(*self._broadcast("load", whole))
            self._loaded = likelihood
        self._broadcast(method, arguments)
        return self._answer(method, arguments)

    def _answer(self, request: str, content: Any) -> Any:
        """Serve a request, and sum all ranks' replies. Any rank's failure is raised on rank 0."""
        reply: Any = None
        try:
            if request == "load":
                self._share = content.share(self._rank, self._size, self._device)
            else:
                reply = getattr(self._share, request)(*content)
        except Exception as error:
            reply = error
        replies = self._gather(reply)
        errors = [reply for reply in replies if isinstance(reply, Exception)]
        if errors and self.is_leader:
            raise errors[0]
        return None if errors or request == "load" else functools.reduce(operator.add, replies)

    def _broadcast(self, *message: Any) -> Any:
        box = [message]
        with self._contact():
            dist.broadcast_object_list(box, 0, self._group)
        return box[0]

    def _gather(self, reply: Any) -> list[Any]:
        replies = [None] * self._size
        with self._contact():
            dist.all_gather_object(replies, reply, self._group)
        return replies

    @contextlib.contextmanager
    def _contact(self) -> Iterator[None]:
        try:
            yield
        except RuntimeError as error:
            raise LostContact(
                f"Rank {self._rank} lost contact with another rank, so the fit cannot go on. "
                "See that rank's log, and launch the job again."
            ) from error
