"""A program as LLVM's text, and that text as machine code."""

from __future__ import annotations

import ctypes
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import cache
from typing import Any

import numpy as np
from llvmlite import binding

from bayes_psem.bayes.jit.program import Domain, Node, Unsupported, ordered
from bayes_psem.numerics import Array
from bayes_psem.numerics.elementary import DEFINITIONS, literal
from bayes_psem.numerics.kernels import scipy_symbol

_BINARY = {"add": "fadd", "sub": "fsub", "mul": "fmul", "div": "fdiv"}
_COMPARE = {"lt": "olt", "gt": "ogt", "le": "ole", "ge": "oge", "eq": "oeq", "neq": "une"}
_INTRINSIC = {name: name for name in ("exp", "log", "sqrt", "sin", "cos", "pow", "floor")}
_INTRINSIC["abs"] = "fabs"
_C_NAMES = {f"llvm.{name}.f64": name for name in ("exp", "log", "sin", "cos", "pow", "floor")}
"""The intrinsics that LLVM may turn into calls."""
_SPECIAL = ("gammaln", "psi", "erfcx")
_IN_MEMORY = ("data", "argument", "scatter", "highest", "product", "part")
_FLAGS = "reassoc contract"
_OWN_ENTRIES = 2

_REJECT = 4
"""nutpie's code for a point to reject. Its code for a fatal error would make it panic."""

COUNT, STATE = 0, 1
"""The table's own entries: the draws made so far, and one of the states below."""
RUNNING, STOPPED, OUT_OF_MEMORY = 0, 1, 2


def _root(domain: Domain | None) -> Domain | None:
    return domain.root if domain else None


def _reads_whole(node: Node, arg: Node) -> bool:
    return node.op in ("product", "call", "part") or (node.op == "gather" and arg is node.args[0])


def _schedule(nodes: Sequence[Node]) -> tuple[dict[tuple[int, Any], list[Node]], set[Node]]:
    """Nodes by stage and loop, and those whose values a later loop reads."""
    place: dict[Node, tuple[int, Any]] = {}
    ready: dict[Node, int] = {}
    loops: dict[tuple[int, Any], list[Node]] = {}
    stored = set()
    for node in nodes:
        loop = node if node.op in ("product", "call") else _root(node.over)
        # A scatter cannot be vectorised, so it waits for the loop that makes its values.
        apart = node.op in ("scatter", "highest")
        near = [
            arg for arg in node.args
            if arg.domain and arg.op not in _IN_MEMORY and not _reads_whole(node, arg)
        ]  # fmt: skip
        stage = max(
            (place[a][0] if a in near and not apart else ready[a] for a in node.args), default=0
        )
        place[node] = stage, (loop, apart)
        ready[node] = stage + (loop is not None or node.op in ("scatter", "highest"))
        loops.setdefault(place[node], []).append(node)
        stored |= {a for a in node.args if a.domain and (a not in near or place[a] != place[node])}
    # Within a stage, single numbers come before the scatters and loops that may read them.
    order = sorted(loops, key=lambda key: (key[0], key[1][0] is not None, key[1] == (None, True)))
    return {key: loops[key] for key in order}, stored


class Table:
    """The sizes and addresses that compiled code reads, after `COUNT` and `STATE`."""

    def __init__(self) -> None:
        self.sources: dict[Domain | Node, int] = {}

    def slot(self, source: Domain | Node) -> int:
        """Where a domain's size, or a node's data or function, is listed."""
        return self.sources.setdefault(source, len(self.sources) + _OWN_ENTRIES)

    def filled(self) -> Array:
        """The entries as they are now. The nodes must outlive them."""

        def entry(source: Domain | Node) -> int | None:
            if isinstance(source, Domain):
                return source.size
            if source.op == "call":
                return ctypes.cast(source.payload[0], ctypes.c_void_p).value
            return source.payload.ctypes.data

        return np.array([*[0] * _OWN_ENTRIES, *map(entry, self.sources)], dtype=np.int64)


class Writer:
    """Writes one module. A function gets the table as `%table`, and `argument` nodes by name."""

    def __init__(self) -> None:
        self.table, self._in_loop = Table(), False
        self._declared = {"declare noalias ptr @malloc(i64)": None, "declare void @free(ptr)": None}
        self._functions: list[str] = []
        self._metadata = ["!0 = distinct !{}", '!1 = !{!"llvm.loop.parallel_accesses", !0}']

    @property
    def text(self) -> str:
        """The module."""
        return "\n".join([*self._declared, DEFINITIONS, *self._functions, *self._metadata])

    def _new(self, instruction: str) -> str:
        self._lines.append(f"%v{len(self._lines)} = {instruction}")
        return f"%v{len(self._lines) - 1}"

    def _cell(self, kind: str, value: str) -> str:
        self._cells.append(f"%c{len(self._cells)} = alloca {kind}")
        self._lines.append(f"store {kind} {value}, ptr %c{len(self._cells) - 1}")
        return f"%c{len(self._cells) - 1}"

    def _at(self, pointer: str, index: str) -> str:
        return self._new(f"getelementptr inbounds double, ptr {pointer}, i64 {index}")

    def _load(self, pointer: str, index: str, kind: str = "double") -> str:
        return self._new(f"load {kind}, ptr {self._at(pointer, index)}, !llvm.access.group !0")

    def _store(self, value: str, pointer: str, index: str) -> None:
        self._lines.append(
            f"store double {value}, ptr {self._at(pointer, index)}, !llvm.access.group !0"
        )

    def _entry(self, source: Domain | Node) -> str:
        entry = self._load("%table", str(self.table.slot(source)), "i64")
        return entry if isinstance(source, Domain) else self._new(f"inttoptr i64 {entry} to ptr")

    def _size(self, domain: Domain | None) -> str:
        return self._entry(domain.root) if domain else "1"

    @contextmanager
    def _loop(self, domain: Domain | None, independent: bool = True) -> Iterator[str]:
        if domain is None:
            yield "0"
            return
        size, counter, k = self._size(domain), self._cell("i64", "0"), len(self._metadata)
        hints = ['!{!"llvm.loop.unroll.disable"}', '!{!"llvm.loop.interleave.count", i32 1}']
        self._metadata.append(
            f"!{k} = distinct !{{{', '.join([f'!{k}', *hints, *['!1'] * independent])}}}"
        )
        self._lines += [f"br label %head{k}", f"head{k}:"]
        i = self._new(f"load i64, ptr {counter}")
        more = self._new(f"icmp slt i64 {i}, {size}")
        self._lines += [f"br i1 {more}, label %body{k}, label %end{k}", f"body{k}:"]
        yield i
        self._lines.append(f"store i64 {self._new(f'add nsw i64 {i}, 1')}, ptr {counter}")
        self._lines += [f"br label %head{k}, !llvm.loop !{k}", f"end{k}:"]

    def _math(self, op: str, *args: str) -> str:
        f, zero, one = self._math, literal(0), literal(1)
        if op in ("same", "put"):
            return args[0]
        if op in _BINARY:
            return self._new(f"{_BINARY[op]} double {args[0]}, {args[1]}")
        if op in _COMPARE:
            truth = self._new(f"fcmp {_COMPARE[op]} double {args[0]}, {args[1]}")
            return self._new(f"uitofp i1 {truth} to double")
        if op == "where":
            truth = self._new(f"fcmp une double {args[0]}, {zero}")
            return self._new(f"select i1 {truth}, double {args[1]}, double {args[2]}")
        if op == "times":
            return f("where", args[0], f("mul", *args), zero)
        if op == "neg":
            return self._new(f"fneg double {args[0]}")
        if op in ("sigmoid", "softplus"):
            above, small = f("gt", args[0], zero), f("exp", f("neg", f("abs", args[0])))
            if op == "sigmoid":
                return f("div", f("where", above, one, small), f("add", one, small))
            return f("add", f("where", above, args[0], zero), f("log1p", small))
        if self._in_loop and op in ("exp", "log", "gammaln", "psi"):
            return self._new(f"call double @own.{op}(double {args[0]})")
        if self._in_loop and op == "log1p":
            # The second term restores what adding one rounded away.
            whole = f("add", one, args[0])
            lost = f("div", f("sub", args[0], f("sub", whole, one)), whole)
            return f("add", f("log", whole), f("where", f("eq", lost, lost), lost, zero))
        if op == "log1mexp":
            far, near = f("log1p", f("neg", f("exp", *args))), f("log", f("neg", f("expm1", *args)))
            return f("where", f("lt", args[0], literal(-0.7)), far, near)
        name = f"llvm.{_INTRINSIC[op]}.f64" if op in _INTRINSIC else op
        typed = [f"double {arg}" for arg in args]
        if op in _SPECIAL:
            name, typed = scipy_symbol(op, 1), [*typed, "i32 0"]
        kinds = ", ".join(arg.split()[0] for arg in typed)
        self._declared[f"declare double @{name}({kinds}) nounwind willreturn memory(none)"] = None
        return self._new(f"call double @{name}({', '.join(typed)})")

    def _go_on_if(self, truth: str, otherwise: str = "failed") -> None:
        label = f"on{len(self._lines)}"
        self._lines += [f"br i1 {truth}, label %{label}, label %{otherwise}", f"{label}:"]

    def _call(self, node: Node) -> None:
        size = "0"
        for arg in node.args:
            size = self._new(f"add i64 {size}, {self._size(arg.domain)}")
        arrays = f"ptr {self._memory[node.args[0]]}, ptr {self._memory[node, 0]}"
        status = self._new(f"call i64 {self._entry(node)}({arrays}, i64 {size})")
        self._go_on_if(self._new(f"icmp ne i64 {status}, 0"))

    def _allocate(self, nodes: Sequence[Node], stored: set[Node]) -> str:
        """Give memory to each node that needs it. A call's arrays lie end to end."""
        wanted: dict[Any, Domain | None] = {}
        for node in (node for node in nodes if node.op == "call"):
            wanted |= {arg: arg.domain for arg in node.args}
            wanted |= {(node, k): domain for k, domain in enumerate(node.payload[1])}
        for node in nodes:
            if node.op == "data":
                self._memory[node] = self._entry(node)
            elif node.op == "argument":
                self._memory[node] = node.payload
            elif node.op != "part" and node not in self._memory and node in stored:
                wanted[node] = node.domain
        offsets = ["1"]  # malloc may give no address for no bytes
        for domain in wanted.values():
            offsets.append(self._new(f"add i64 {offsets[-1]}, {self._size(domain)}"))
        work = self._new(f"call ptr @malloc(i64 {self._new(f'shl i64 {offsets[-1]}, 3')})")
        self._go_on_if(self._new(f"icmp ne ptr {work}, null"))
        self._memory |= {key: self._at(work, at) for key, at in zip(wanted, offsets, strict=False)}
        self._memory |= {n: self._memory[n.args[0], n.payload] for n in nodes if n.op == "part"}
        return work

    def _fill(self, node: Node, value: float) -> None:
        with self._loop(node.domain) as i:
            self._store(literal(value), self._memory[node], i)

    def _accumulate(self, cell: str, value: str) -> None:
        before = self._new(f"load double, ptr {cell}")
        self._lines.append(
            f"store double {self._new(f'fadd {_FLAGS} double {before}, {value}')}, ptr {cell}"
        )

    def _product(self, node: Node) -> None:
        (rows, columns), left = node.payload
        x, matrix, out = (self._memory[n] for n in (*node.args, node))
        if left:
            self._fill(node, 0)
        with self._loop(rows, independent=False) as k:
            row = self._at(matrix, self._new(f"mul i64 {k}, {self._size(columns)}"))
            kept = self._load(x, k) if left else self._cell("double", literal(0))
            with self._loop(columns) as i:
                term = self._math("mul", self._load(row, i), kept if left else self._load(x, i))
                if left:
                    self._store(self._math("add", self._load(out, i), term), out, i)
                else:
                    self._accumulate(kept, term)
            if not left:
                self._store(self._new(f"load double, ptr {kept}"), out, k)

    def _fused(self, domain: Domain | None, nodes: Sequence[Node]) -> None:
        sums = {node: self._cell("double", literal(0)) for node in nodes if node.op == "total"}
        scatters = [node for node in nodes if node.op in ("scatter", "highest")]
        for node in scatters:
            self._fill(node, 0 if node.op == "scatter" else -np.inf)
        local, self._in_loop = dict(self._scalars) if domain else self._scalars, bool(domain)
        with self._loop(domain, independent=not scatters) as i:

            def read(arg: Node) -> str:
                return local.get(arg) or self._load(self._memory[arg], i)

            for node in nodes:
                if node.op in ("gather", "scatter", "highest"):
                    where = self._load(self._memory[node.args[1]], i, "i64")
                if node.op == "number":
                    local[node] = literal(node.payload)
                elif node.op == "total":
                    self._accumulate(sums[node], read(node.args[0]))
                elif node in scatters:
                    old, new = self._load(self._memory[node], where), read(node.args[0])
                    if node.op == "scatter":
                        new = self._math("add", old, new)
                    else:
                        new = self._math("where", self._math("gt", old, new), old, new)
                    self._store(new, self._memory[node], where)
                elif node.op in _IN_MEMORY:
                    if not node.domain:
                        local[node] = self._load(self._memory[node], "0")
                else:
                    if node.op == "gather":
                        local[node] = self._load(self._memory[node.args[0]], where)
                    else:
                        local[node] = self._math(node.op, *map(read, node.args))
                    if node in self._memory:
                        self._store(local[node], self._memory[node], i)
        self._scalars |= {
            node: self._new(f"load double, ptr {cell}") for node, cell in sums.items()
        }

    def function(
        self, head: str, outputs: Mapping[str, Node], check: Node | None = None, count: bool = False
    ) -> None:
        """Add a function that writes `put` nodes to its arguments.

        With a `check`, it rejects the point if that is not finite or the state is not `RUNNING`.
        If it gets no memory, it sets the state. With `count`, it counts its calls.
        """
        self._lines: list[str] = []
        self._cells: list[str] = []
        self._scalars: dict[Node, str] = {}
        self._memory: dict[Any, str] = {node: name for name, node in outputs.items()}
        nodes = ordered([*outputs.values(), *filter(None, [check])])
        loops, stored = _schedule(nodes)
        state = self._at("%table", str(STATE))
        work = self._allocate(nodes, stored)
        if check:
            now = self._new(f"load atomic i64, ptr {state} monotonic, align 8")
            self._go_on_if(self._new(f"icmp eq i64 {now}, {RUNNING}"), "stopped")
        for (_, (loop, _)), own in loops.items():
            if not isinstance(loop, Node):
                self._fused(loop, own)
            elif loop.op == "product":
                self._product(loop)
            else:
                self._call(loop)
        if count:
            self._new("atomicrmw add ptr %table, i64 1 monotonic")
        size = self._math("abs", self._scalars[check] if check else literal(0))
        finite = self._new(f"fcmp olt double {size}, {literal(np.inf)}")
        status = self._new(f"select i1 {finite}, i64 0, i64 {_REJECT}")
        free = f"call void @free(ptr {work})"
        ends = [
            *(free, f"ret i64 {status}"),
            *("failed:", f"store atomic i64 {OUT_OF_MEMORY}, ptr {state} monotonic, align 8"),
            *("br label %stopped", "stopped:", free, f"ret i64 {_REJECT if check else 0}"),
        ]
        body = [*self._cells, *self._lines, *ends]
        self._functions.append("\n".join([f"define i64 {head} {{", *body, "}"]))


@cache
def compiled(text: str, optimised: bool = True) -> binding.ExecutionEngine:
    """An engine that holds a module's machine code for the life of the process.

    Code that runs only a few times need not be `optimised`, which is most of the compiler's work.
    """
    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    machine = binding.Target.from_triple(binding.get_process_triple()).create_target_machine(
        binding.get_host_cpu_name(),
        binding.get_host_cpu_features().flatten(),
        opt=int(optimised),
        jit=True,
    )
    module = binding.parse_assembly(text)
    module.triple, module.data_layout = machine.triple, str(machine.target_data)
    module.verify()
    if optimised:
        builder = binding.create_pass_builder(machine, binding.create_pipeline_tuning_options(2))
        builder.getModulePassManager().run(module, builder)
    engine = binding.create_mcjit_compiler(module, machine)
    # An engine loads the process's symbols. It would link a missing one to address 0.
    needed = {f.name for f in module.functions if f.is_declaration}
    for name in sorted(_C_NAMES.get(name, name) for name in needed):
        if not name.startswith("llvm.") and not binding.address_of_symbol(name):
            raise Unsupported(f"the C function '{name}' is missing")
    # Strength reduction takes minutes on a loop over many arrays, and makes ours no faster.
    binding.set_option("", "-disable-lsr=true")
    try:
        engine.finalize_object()
    finally:
        binding.set_option("", "-disable-lsr=false")
    return engine
