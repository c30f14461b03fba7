"""A Program as LLVM assembly, in which each value is a vector with one lane for each of several points.

The text holds only numbers and generated names: nothing that a user wrote.
"""

from __future__ import annotations

import itertools
import struct
from collections.abc import Container, Iterable, Mapping

from vptori_cli.jit import machine
from vptori_cli.jit.functions import SPECIAL, special_address
from vptori_cli.jit.program import Pair, Program, Repeat, Store, Term, Value, needed, unaffected
from vptori_cli.jit.trigonometry import WAVES, expansion

ENTRY = "vptori_loop"

_INSTRUCTIONS = {"+": "fadd", "-": "fsub", "*": "fmul", "/": "fdiv"}
_INTRINSICS = ("sqrt", "fabs", "rint")
# By NumPy's kind of a type and its bytes: its name, and the conversion to a double.
_TYPES = {"f8": ("double", ""), "f4": ("float", "fpext"), "i4": ("i32", "sitofp")}
_TYPES |= {"c16": _TYPES["f8"], "c8": _TYPES["f4"]}  # a complex number is two real ones
_VARYING = ("load", "packed", "position", "repeat")


def assembly(program: Program, arrays: Mapping[str, str], lanes: int, whole: bool, by_row: Container[str]) -> str:
    """The function ENTRY(start, stop, chunk, points, sums, *arrays). `arrays` gives each one's type.

    It takes `lanes` points at a time, and then single ones unless their number is a `whole` multiple of that.
    If some arrays go `by_row`, it runs over all the points for each row from start to stop instead, and takes the
    bytes in a row of each of those as further arguments.
    """
    text = _Text(program, arrays)
    start = "%start"
    for width in (lanes,) if whole else (lanes, 1):
        start = text.sweep(start, width)
    common = "i64 %start, i64 %stop, i64 %chunk, i64 %points, ptr %sums"
    pointers = "".join(f", ptr %a{index}" for index in range(len(arrays)))
    moving = [index for index, name in enumerate(arrays) if name in by_row]
    head = f"define {'internal void @row' if moving else f'void @{ENTRY}'}({common}{pointers}) nounwind {{"
    lines = [head, "entry:", *text.slots, *text.lines, "ret void", "}", *sorted(text.declared)]
    if moving:
        moved = "".join(f", ptr %{'m' if index in moving else 'a'}{index}" for index in range(len(arrays)))
        lines += [
            f"define void @{ENTRY}({common}{pointers}{''.join(f', i64 %b{index}' for index in moving)}) nounwind {{",
            *("entry:", "br label %each", "each:", "%row = phi i64 [%start, %entry], [%next, %each]"),
            *(f"%o{i} = mul i64 %row, %b{i}\n%m{i} = getelementptr i8, ptr %a{i}, i64 %o{i}" for i in moving),
            f"call void @row(i64 0, i64 %points, i64 %chunk, i64 %points, ptr %sums{moved})",
            *("%next = add i64 %row, 1", "%more = icmp slt i64 %next, %stop", "br i1 %more, label %each, label %end"),
            *("end:", "ret void", "}"),
        ]
    return "\n".join(lines)


class _Text:
    def __init__(self, program: Program, arrays: Mapping[str, str]) -> None:
        self.program = program
        self.arrays = {name: (f"%a{index}", *_TYPES[kind]) for index, (name, kind) in enumerate(arrays.items())}
        self.slots: list[str] = []
        self.lines: list[str] = []
        self.declared: set[str] = set()
        self.numbers = itertools.count()
        self.block, self.point, self.width, self.type = "entry", "", 0, ""
        self.names: dict[Value, str] = {}
        self.parts: dict[Term, list[str]] = {}

    def sweep(self, start: str, width: int) -> str:
        """Cover the points from `start`, `width` at a time, and return the first that is left."""
        self.width, self.type, self.names = width, f"<{width} x double>", {}
        program, totals = self.program, [f"%s{next(self.numbers)}" for _ in self.program.averages]
        self.slots += [f"{total} = alloca {self.type}" for total in totals]
        self.lines += [f"store {self.type} zeroinitializer, ptr {total}" for total in totals]
        values = needed(program.results)
        self.compute(unaffected(values, {v for v in values if v.operation in _VARYING}))

        (self.point,), phis = self.open_loop([("i64", start)])
        following = self.emit(f"add i64 {self.point}, {width}")
        after = self.enter_if(self.emit(f"icmp sle i64 {following}, %stop"))
        self.compute(values)
        self.write(program.stores, "0", "1")
        for pair in program.pairs:
            self.write_pair(pair)
        for total, value in zip(totals, program.averages, strict=True):
            before = self.emit(f"load {self.type}, ptr {total}")
            sum_ = self.emit(f"fadd contract {self.type} {before}, {self.name(value)}")
            self.lines.append(f"store {self.type} {sum_}, ptr {total}")
        self.close_loop(phis, [following], after)

        first = self.emit(f"mul i64 %chunk, {len(totals)}")
        for index, total in enumerate(totals):
            place = self.emit(f"getelementptr double, ptr %sums, i64 {self.emit(f'add i64 {first}, {index}')}")
            before, lanes = self.emit(f"load double, ptr {place}"), self.emit(f"load {self.type}, ptr {total}")
            sum_ = self.call("double", f"llvm.vector.reduce.fadd.v{width}f64", [(before, "double"), (lanes, self.type)])
            self.lines.append(f"store double {sum_}, ptr {place}")
        return self.point

    def compute(self, values: list[Value]) -> None:
        for value in values:
            if value not in self.names:
                self.names[value] = self.operation(value)

    def operation(self, value: Value) -> str:
        kind, vector, operands = value.operation, self.type, [self.name(operand) for operand in value.operands]
        if kind in _INSTRUCTIONS:
            return self.emit(f"{_INSTRUCTIONS[kind]} contract {vector} {operands[0]}, {operands[1]}")
        if kind in _INTRINSICS:
            return self.call(vector, f"llvm.{kind}.v{self.width}f64", [(operands[0], vector)])
        if kind in WAVES:
            self.compute(needed([expanded := expansion(value)], self.names))
            return self.names[expanded]
        match kind:
            case "copy" | "frozen":
                return operands[0]
            case "if_positive":
                test = self.emit(f"fcmp ogt {vector} {operands[0]}, zeroinitializer")
                return self.emit(f"select <{self.width} x i1> {test}, {vector} {operands[1]}, {vector} {operands[2]}")
            case "constant":
                return self.spread(self.read(*value.detail))
            case "load":
                return self.read(value.detail[0], self.offset(str(value.detail[1])), self.width)
            case "packed":
                field, row, column, width = value.detail
                first = self.emit(f"mul i64 {self.offset(str(row))}, {width}")
                size = self.width * width
                block = self.read(field, first, size)
                return self.shuffle(size, block, "poison", range(column, size, width))
            case "position":
                lanes = ", ".join(f"double {lane}.0" for lane in range(self.width))
                first = self.spread(self.emit(f"sitofp i64 {self.point} to double"))
                return self.emit(f"fadd {vector} {first}, <{lanes}>")
            case "repeat":
                self.parts[value] = self.repeat(value.detail, operands)
                return ""
            case "part":
                return self.parts[value.operands[0]][int(value.detail)]
        calls = ([(self.lane(operand, lane), "double") for operand in operands] for lane in range(self.width))
        if kind in SPECIAL:
            machine.link(symbol := f"vptori_{kind}", special_address(kind, len(operands)))
            return self.gather([self.call("double", symbol, [*arguments, ("0", "i32")]) for arguments in calls])
        return self.gather([self.call("double", kind, arguments) for arguments in calls])

    def repeat(self, body: Repeat, operands: list[str]) -> list[str]:
        outside, flags = dict(self.names), f"<{self.width} x i1>"
        count = self.emit(f"fptosi double {self.lane(operands[0], 0)} to i64")
        first = [(self.type, name) for name in operands[1 : 1 + len(body.state)]]
        (step, going, *state), phis = self.open_loop([("i64", "0"), ("i1", "true"), *first])
        after = self.enter_if(self.emit(f"and i1 {going}, {self.emit(f'icmp slt i64 {step}, {count}')}"))
        self.names |= dict(zip(body.state, state, strict=True))
        self.names[body.step] = self.spread(self.emit(f"sitofp i64 {step} to double"))
        self.compute(needed(body.results, self.names))
        self.write(body.stores, step, count)
        going = "true"
        if body.unfinished is not None:
            test = self.emit(f"fcmp ogt {self.type} {self.name(body.unfinished)}, zeroinitializer")
            going = self.call("i1", f"llvm.vector.reduce.or.v{self.width}i1", [(test, flags)])
        self.close_loop(phis, [self.emit(f"add i64 {step}, 1"), going, *map(self.name, body.updates)], after)
        self.names = outside
        return state

    def open_loop(self, first: list[tuple[str, str]]) -> tuple[list[str], tuple[str, int]]:
        """Start a loop with carried values of these types and first values. Returns their names, and its head."""
        before, head = self.block, f"b{next(self.numbers)}"
        self.lines += [f"br label %{head}", f"{head}:"]
        self.block, line = head, len(self.lines)
        return [self.emit(f"phi {kind} [{value}, %{before}]") for kind, value in first], (head, line)

    def enter_if(self, test: str) -> str:
        self.block, after = f"b{next(self.numbers)}", f"b{next(self.numbers)}"
        self.lines += [f"br i1 {test}, label %{self.block}, label %{after}", f"{self.block}:"]
        return after

    def close_loop(self, head: tuple[str, int], updates: list[str], after: str) -> None:
        for line, update in enumerate(updates, head[1]):
            self.lines[line] += f", [{update}, %{self.block}]"
        self.lines += [f"br label %{head[0]}", f"{after}:"]
        self.block = after

    def offset(self, row: str) -> str:
        return self.emit(f"add i64 {self.emit(f'mul i64 %points, {row}')}, {self.point}")

    def read(self, field: str, offset: object, width: int = 0) -> str:
        pointer, kind, conversion = self.arrays[field]
        stored, wanted = (f"<{width} x {kind}>", f"<{width} x double>") if width else (kind, "double")
        place = self.emit(f"getelementptr {kind}, ptr {pointer}, i64 {offset}")
        value = self.emit(f"load {stored}, ptr {place}, align 4")
        return self.emit(f"{conversion} {stored} {value} to {wanted}") if conversion else value

    def write(self, stores: list[Store], step: str, count: str) -> None:
        for field, row, term in stores:
            offset = self.offset(self.emit(f"add i64 {self.emit(f'mul i64 {count}, {row}')}, {step}"))
            self.put(field, offset, self.name(term), self.width)

    def write_pair(self, pair: Pair) -> None:
        field, place, *parts = pair
        real, imag = map(self.name, parts)
        if place is None:
            order = (lane + part * self.width for lane in range(self.width) for part in (0, 1))
            both = self.shuffle(self.width, real, imag, order)
            self.put(field, self.emit(f"shl i64 {self.point}, 1"), both, 2 * self.width)
            return
        for lane in range(self.width):
            offset = self.emit(f"shl i64 {self.emit(f'fptosi double {self.lane(self.name(place), lane)} to i64')}, 1")
            both = self.shuffle(self.width, real, imag, (lane, lane + self.width))
            self.put(field, offset, self.emit(f"fadd <2 x double> {self.read(field, offset, 2)}, {both}"), 2)

    def put(self, field: str, offset: str, value: str, width: int) -> None:
        pointer, kind, conversion = self.arrays[field]
        stored = f"<{width} x {kind}>"
        value = self.emit(f"fptrunc <{width} x double> {value} to {stored}") if conversion else value
        place = self.emit(f"getelementptr {kind}, ptr {pointer}, i64 {offset}")
        self.lines.append(f"store {stored} {value}, ptr {place}, align 4")

    def shuffle(self, size: int, first: str, second: str, order: Iterable[int]) -> str:
        picks, kind = [f"i32 {index}" for index in order], f"<{size} x double>"
        return self.emit(f"shufflevector {kind} {first}, {kind} {second}, <{len(picks)} x i32> <{', '.join(picks)}>")

    def call(self, result: str, function: str, arguments: list[tuple[str, str]]) -> str:
        self.declared.add(f"declare {result} @{function}({', '.join(kind for _, kind in arguments)})")
        return self.emit(f"call {result} @{function}({', '.join(f'{kind} {name}' for name, kind in arguments)})")

    def lane(self, vector: str, lane: int) -> str:
        return self.emit(f"extractelement {self.type} {vector}, i32 {lane}")

    def gather(self, scalars: list[str]) -> str:
        vector = "poison"
        for lane, scalar in enumerate(scalars):
            vector = self.emit(f"insertelement {self.type} {vector}, double {scalar}, i32 {lane}")
        return vector

    def spread(self, scalar: str) -> str:
        return self.shuffle(self.width, self.gather([scalar]), "poison", [0] * self.width)

    def name(self, term: Term) -> str:
        return self.names[term] if isinstance(term, Value) else f"splat (double 0x{struct.pack('>d', term).hex()})"

    def emit(self, instruction: str) -> str:
        name = f"%v{next(self.numbers)}"
        self.lines.append(f"{name} = {instruction}")
        return name
