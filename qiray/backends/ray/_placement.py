"""Which nodes the shards go to, and why they could not."""

import math
import re
import warnings
from collections.abc import Mapping
from numbers import Real
from typing import Any

import ray
from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

from qiray._errors import InputError, UnavailableError
from qiray._hints import advice, hint
from qiray.backends.ray import _internals as internals

Node = dict[str, Any]

_OPTIONS = ("num_cpus", "memory", "resources", "label_selector")
_NODE_ID = "ray.io/node-id"
_HEAD = "node:__internal_head__"
_MOST_SHARDS_A_NODE = 4
_ASK_FOR_LESS = advice("ask for less in shard_options", shell="ask for less with --cpus and --memory")


def check_shard_options(options: Any) -> dict[str, Any]:
    """A plain copy, without the requests that ask for nothing."""
    if not isinstance(options, Mapping):
        raise InputError(f'shard_options must be a dict such as {{"num_cpus": 1}}, not {options!r:.80}')
    checked: dict[str, Any] = {}
    for name, value in options.items():
        if name not in _OPTIONS:
            raise InputError(f"{name!r} is not one of the shard_options, which are {', '.join(_OPTIONS)}")
        if name in ("num_cpus", "memory"):
            checked[name] = _amount(name, value)
        elif not (isinstance(value, Mapping) and all(isinstance(key, str) for key in value)):
            raise InputError(f"shard_options: {name} must be a dict with string keys, not {value!r:.80}")
        elif name == "resources":
            checked[name] = {key: _amount(key, amount) for key, amount in value.items()}
        else:
            checked[name] = dict(value)
    try:
        ray.remote(**checked or {"num_cpus": 0})(type("Trial", (), {}))
    except (TypeError, ValueError) as error:
        raise InputError(f"Ray refuses these shard_options: {error}") from None
    return {name: value for name, value in checked.items() if value}


def _amount(name: str, value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 <= float(value) < math.inf:
        raise InputError(f"shard_options: {name} must be a number of 0 or more, not {value!r:.80}")
    return float(value)


class Placement:
    """Shards go round the nodes that suit them. A head without CPUs gets none, even after a failure."""

    def __init__(self, shard_options: dict[str, Any]) -> None:
        self._options = shard_options
        self._needs = {"CPU": shard_options.get("num_cpus", 0), "memory": shard_options.get("memory", 0)}
        self._needs = {k: v for k, v in (self._needs | shard_options.get("resources", {})).items() if v}
        self._selector = dict(shard_options.get("label_selector", {}))
        self._living = [node for node in ray.nodes() if node["Alive"]]
        for node in self._living:
            if _HEAD in node["Resources"] and not node["Resources"].get("CPU") and not self._is_private():
                self._selector.setdefault(_NODE_ID, f"!{node['NodeID']}")
        suitable = [node for node in self._living if self._is_selected(node) and self._room(node)]
        self.nodes: list[Node] = sorted(suitable, key=lambda node: node["NodeID"])

    def default_shards(self) -> int:
        """One for each CPU, within reason, and no more than fit."""
        cpus = [max(1, int(node["Resources"].get("CPU", 0))) for node in self.nodes]
        each = (
            min(n, _MOST_SHARDS_A_NODE, self._room(node)) for n, node in zip(cpus, self.nodes, strict=True)
        )
        return max(1, int(sum(each)))

    def check(self, shards: int) -> None:
        """A cluster may still grow, so only a private Ray refuses at once."""
        fits = sum(map(self._room, self.nodes)) >= shards
        if self._is_private() and not fits:
            raise UnavailableError("the shards cannot start: " + self.obstacle(shards))
        cpus = sum(node["Resources"].get("CPU", 0) for node in self._living)
        if fits and "CPU" in self._needs and cpus - shards * self._needs["CPU"] < 1:
            warnings.warn(
                f"the shards will hold the cluster's {cpus:g} CPUs for life, so no Ray task can run beside "
                "them; leave num_cpus out of shard_options to reserve none",
                RuntimeWarning,
                stacklevel=2,
            )

    def actor_options(self, index: int) -> dict[str, Any]:
        node_id = self.nodes[index % len(self.nodes)]["NodeID"] if self.nodes else None
        return preferably_on(node_id) | self._options | {"label_selector": self._selector or None}

    def obstacle(self, shards: int) -> str:
        """The likely reason why shards are not starting."""
        selected = [node for node in self._living if self._is_selected(node)]
        if not selected and "label_selector" in self._options:
            labels = self._options["label_selector"]
            return f"no worker has the labels {labels}; change shard_options, or add such a node"
        if not selected:
            return "the cluster has only a head without CPUs, which takes no shards; add a worker node"
        if not self._needs:
            return (
                "their processes are slow to start or to recover; see `ray status`, or give a longer "
                + hint("timeout")
            )
        wanted = ", ".join(f"{amount:,g} {name}" for name, amount in self._needs.items())
        room = int(min(sum(map(self._room, selected)), shards))
        if room < shards:
            return (
                f"each of the {shards} needs {wanted}, and the cluster's nodes have room for {room}; "
                + _ASK_FOR_LESS
                + ", use fewer shards, or add nodes"
            )
        return (
            f"each needs {wanted}, which other work may be holding; "
            "see `ray status`, " + _ASK_FOR_LESS + ", or give a longer " + hint("timeout")
        )

    def _room(self, node: Node) -> float:
        """How many shards the node would hold if it ran nothing else."""
        shares = (node["Resources"].get(name, 0) / amount for name, amount in self._needs.items())
        return min((math.floor(share + 1e-9) for share in shares), default=math.inf)

    def _is_selected(self, node: Node) -> bool:
        return all(_matches(node["Labels"].get(label), rule) for label, rule in self._selector.items())

    @staticmethod
    def _is_private() -> bool:
        return internals.ray_ends_with_this_process()


def preferably_on(node_id: str | None) -> dict[str, Any]:
    """Actor options. Ray ignores the strategy of an actor that reserves nothing, hence the one byte."""
    affinity = node_id and NodeAffinitySchedulingStrategy(node_id, soft=True, _spill_on_unavailable=True)
    return {"scheduling_strategy": affinity or "SPREAD", "memory": 1}


def _matches(value: str | None, rule: str) -> bool:
    """Ray's label rules: x, !x, in(x, y) and !in(x, y)."""
    plain = rule.removeprefix("!")
    listed = re.fullmatch(r"in\((.*)\)", plain)
    values = [item.strip() for item in listed[1].split(",")] if listed else [plain]
    return (value in values) != rule.startswith("!")
