"""A Program as LLVM assembly, in which each value is a vector with one lane for each of several points.

The text contains only numbers and generated names: nothing that a user wrote.
"""

from __future__ import annotations

import itertools
import struct
from collections.abc import Container, Iterable, Mapping

from vptori_cli.jit import machine
from vptori_cli.jit.data import Wanted, calls_of
from vptori_cli.jit.functions import SPECIAL
from vptori_cli.jit.program import Pair, Program, Repeat, Scatter, Term, Value, needed, unaffected
from vptori_cli.jit.special import special_address
from vptori_cli.jit.trigonometry import WAVES, expansion

ENTRY = "vptori_loop"

_INSTRUCTIONS = {"+": "fadd", "-": "fsub", "*": "fmul", "/": "fdiv"}
_INTRINSICS = ("sqrt", "fabs", "rint")
# By NumPy's kind of a type and its bytes: its name, and the conversion to a double.
_TYPES = {"f8": ("double", ""), "f4": ("float", "fpext"), "i4": ("i32", "sitofp")}
_TYPES |= {"c16": _TYPES["f8"], "c8": _TYPES["f4"]}  # a complex number is two real ones
_VARYING = ("load", "packed", "position", "repeat")


def assembly(program: Program, arrays: Mapping[str, str], lanes: int, whole: bool, by_row: Container[str]) -> str:
    """Translate a program into the function ENTRY(start, stop, chunk, points, sums, *arrays).

    The function processes the points from `start` to `stop`, and adds the sums for its averages to the row `chunk` of
    `sums`.

    Parameters
    ----------
    program
        The record of the work for one point.
    arrays
        The type of each array by name, as NumPy's kind followed by the size in bytes.
    lanes
        The number of points in a vector.
    whole
        Whether the number of points is a multiple of `lanes`. If not, a second loop processes the remaining points
        singly.
    by_row
        The names of the arrays that have rows. If there are any, `start` and `stop` count rows, the function processes
        all the points of each row, and it takes the number of bytes in a row of each such array as further arguments.

    Returns
    -------
    str
        The LLVM assembly.
    """
    text = _AssemblyWriter(program, arrays)
    start = "%start"
    for width in (lanes,) if whole else (lanes, 1):
        start = text.sweep(start, width)
    common = "i64 %start, i64 %stop, i64 %chunk, i64 %points, ptr %sums"
    pointers = "".join(f", ptr %a{index}" for index in range(len(arrays)))
    row_arrays = [index for index, name in enumerate(arrays) if name in by_row]
    head = f"define {'internal void @row' if row_arrays else f'void @{ENTRY}'}({common}{pointers}) nounwind {{"
    lines = [head, "entry:", *text.slots, *text.lines, "ret void", "}", *sorted(text.declared)]
    if row_arrays:
        moved = "".join(f", ptr %{'m' if index in row_arrays else 'a'}{index}" for index in range(len(arrays)))
        row_sizes = "".join(f", i64 %b{index}" for index in row_arrays)
        lines += [
            f"define void @{ENTRY}({common}{pointers}{row_sizes}) nounwind {{",
            *("entry:", "br label %each", "each:", "%row = phi i64 [%start, %entry], [%next, %each]"),
            *(f"%o{i} = mul i64 %row, %b{i}\n%m{i} = getelementptr i8, ptr %a{i}, i64 %o{i}" for i in row_arrays),
            f"call void @row(i64 0, i64 %points, i64 %chunk, i64 %points, ptr %sums{moved})",
            *("%next = add i64 %row, 1", "%more = icmp slt i64 %next, %stop", "br i1 %more, label %each, label %end"),
            *("end:", "ret void", "}"),
        ]
    return "\n".join(lines)


class _AssemblyWriter:
    """The state of a translation. Its methods append instructions, and most return the name of their result.

    Attributes
    ----------
    arrays
        For each array, the name of its pointer, its LLVM type, and the instruction that converts that type to a double.
    slots, lines, declared
        The stack allocations, the instructions, and the declarations of the functions that are called.
    block, point
        The name of the current basic block, and the name of the index of the current point.
    width, type
        The number of lanes in the current loop, and the LLVM type of its vectors.
    names
        The name of each value that has been computed.
    parts
        The names of the final state of each inner loop.
    """

    def __init__(self, program: Program, arrays: Mapping[str, str]) -> None:
        self.program = program
        self.arrays = {name: (f"%a{index}", *_TYPES[kind]) for index, (name, kind) in enumerate(arrays.items())}
        self.slots: list[str] = []
        self.lines: list[str] = []
        self.declared: set[str] = set()
        self.numbers = itertools.count()
        self.block = "entry"
        self.point = ""
        self.width = 0
        self.type = ""
        self.names: dict[Value, str] = {}
        self.parts: dict[Term, list[str]] = {}

    def sweep(self, start: str, width: int) -> str:
        """Write a loop over the points from `start`, `width` at a time. Return the first remaining index."""
        self.width = width
        self.type = f"<{width} x double>"
        self.names = {}
        program = self.program
        totals = [f"%s{next(self.numbers)}" for _ in self.program.averages]
        self.slots += [f"{total} = alloca {self.type}" for total in totals]
        self.lines += [f"store {self.type} zeroinitializer, ptr {total}" for total in totals]
        values = needed(program.results)
        # The values that are the same at every point are computed once, before the loop.
        self.compute(unaffected(values, {v for v in values if v.operation in _VARYING}))

        (self.point,), phis = self.open_loop([("i64", start)])
        following = self.emit(f"add i64 {self.point}, {width}")
        after = self.enter_if(self.emit(f"icmp sle i64 {following}, %stop"))
        self.compute(values)
        for field, row, term in program.stores:
            self.put(field, self.offset(str(row)), self.name(term), self.width)
        for pair in program.pairs:
            self.write_pair(pair)
        for total, value in zip(totals, program.averages, strict=True):
            before = self.emit(f"load {self.type}, ptr {total}")
            sum_ = self.emit(f"fadd contract {self.type} {before}, {self.name(value)}")
            self.lines.append(f"store {self.type} {sum_}, ptr {total}")
        self.close_loop(phis, [following], after)

        # After the loop, the lanes of each total are summed and added to this chunk's row of `sums`.
        first = self.emit(f"mul i64 %chunk, {len(totals)}")
        for index, total in enumerate(totals):
            address = self.emit(f"getelementptr double, ptr %sums, i64 {self.emit(f'add i64 {first}, {index}')}")
            before = self.emit(f"load double, ptr {address}")
            lanes = self.emit(f"load {self.type}, ptr {total}")
            sum_ = self.call("double", f"llvm.vector.reduce.fadd.v{width}f64", [(before, "double"), (lanes, self.type)])
            self.lines.append(f"store double {sum_}, ptr {address}")
        return self.point

    def compute(self, values: list[Value]) -> None:
        """Write the instructions for each of the values that has no name yet."""
        calls = calls_of(value for value in values if value not in self.names)
        for value in values:
            if value in calls:
                self.call_kernel(*calls[value])
            elif value not in self.names:
                self.names[value] = self.operation(value)

    def call_kernel(self, wanted: Wanted, values: list[Value]) -> None:
        """Compute some derivatives of a function of data at one point, which all the `values` share."""
        function = values[0].detail.function
        point = values[0].operands
        scratch = f"%s{next(self.numbers)}"
        self.slots.append(f"{scratch} = alloca double, i64 {self.width * (len(point) + len(values))}, align 64")
        rows = [
            self.emit(f"getelementptr double, ptr {scratch}, i64 {self.width * row}")
            for row in range(len(point) + len(values))
        ]
        self.lines += [
            f"store {self.type} {self.name(x)}, ptr {row}, align 8" for x, row in zip(point, rows, strict=False)
        ]
        symbol = function.kernel(wanted)[0]
        data = self.arrays[self.program.data_names[function]][0]
        self.declared.add(f"declare void @{symbol}(ptr, ptr, ptr, i64)")
        self.lines.append(f"call void @{symbol}(ptr {data}, ptr {scratch}, ptr {rows[len(point)]}, i64 {self.width})")
        for value, row in zip(values, rows[len(point) :], strict=True):
            self.names[value] = self.emit(f"load {self.type}, ptr {row}, align 8")

    def operation(self, value: Value) -> str:
        """Write the instructions for one value, whose operands have been computed."""
        kind = value.operation
        vector = self.type
        operands = [self.name(operand) for operand in value.operands]
        if kind in _INSTRUCTIONS:
            return self.emit(f"{_INSTRUCTIONS[kind]} contract {vector} {operands[0]}, {operands[1]}")
        if kind in _INTRINSICS:
            return self.call(vector, f"llvm.{kind}.v{self.width}f64", [(operands[0], vector)])
        if kind in WAVES:
            expanded = expansion(value)
            self.compute(needed([expanded], self.names))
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
        # Any other function is called in a library, once for each lane.
        calls = ([(self.lane(operand, lane), "double") for operand in operands] for lane in range(self.width))
        symbol = kind
        if kind in SPECIAL:
            symbol = f"vptori_{kind}"
            machine.link(symbol, special_address(kind, len(operands)))
        return self.gather([self.call("double", symbol, arguments) for arguments in calls])

    def repeat(self, body: Repeat, operands: list[str]) -> list[str]:
        """Write an inner loop, and return the names of its final state."""
        outside = dict(self.names)
        flags = f"<{self.width} x i1>"
        count = self.emit(f"fptosi double {self.lane(operands[0], 0)} to i64")
        first = [(self.type, name) for name in operands[1 : 1 + len(body.state)]]
        (step, is_running, *state), phis = self.open_loop([("i64", "0"), ("i1", "true"), *first])
        after = self.enter_if(self.emit(f"and i1 {is_running}, {self.emit(f'icmp slt i64 {step}, {count}')}"))
        self.names |= dict(zip(body.state, state, strict=True))
        self.names[body.step] = self.spread(self.emit(f"sitofp i64 {step} to double"))
        self.compute(needed(body.results, self.names))
        for scatter in body.scatters:
            self.write_scatter(scatter)
        is_running = "true"
        if body.unfinished is not None:
            test = self.emit(f"fcmp ogt {self.type} {self.name(body.unfinished)}, zeroinitializer")
            is_running = self.call("i1", f"llvm.vector.reduce.or.v{self.width}i1", [(test, flags)])
        self.close_loop(phis, [self.emit(f"add i64 {step}, 1"), is_running, *map(self.name, body.updates)], after)
        self.names = outside
        return state

    def open_loop(self, first: list[tuple[str, str]]) -> tuple[list[str], tuple[str, int]]:
        """Start a loop whose carried values have these types and initial values.

        Return the names of the carried values, and the label and the line of the loop's head, which `close_loop` needs.
        """
        before = self.block
        head = f"b{next(self.numbers)}"
        self.lines += [f"br label %{head}", f"{head}:"]
        self.block = head
        line = len(self.lines)
        return [self.emit(f"phi {kind} [{value}, %{before}]") for kind, value in first], (head, line)

    def enter_if(self, test: str) -> str:
        """Start a block that runs if `test` is true. Return the label to which control passes otherwise."""
        self.block = f"b{next(self.numbers)}"
        after = f"b{next(self.numbers)}"
        self.lines += [f"br i1 {test}, label %{self.block}, label %{after}", f"{self.block}:"]
        return after

    def close_loop(self, head: tuple[str, int], updates: list[str], after: str) -> None:
        """Complete the phi nodes of a loop with the updated values, jump to its head, and start the block `after`."""
        for line, update in enumerate(updates, head[1]):
            self.lines[line] += f", [{update}, %{self.block}]"
        self.lines += [f"br label %{head[0]}", f"{after}:"]
        self.block = after

    def offset(self, row: str) -> str:
        """Return the flat index of the current point in a row of an array."""
        return self.emit(f"add i64 {self.emit(f'mul i64 %points, {row}')}, {self.point}")

    def read(self, field: str, offset: object, width: int = 0) -> str:
        """Load a vector of `width` doubles from an array, or a scalar if `width` is 0."""
        pointer, kind, conversion = self.arrays[field]
        stored, wanted = (f"<{width} x {kind}>", f"<{width} x double>") if width else (kind, "double")
        address = self.emit(f"getelementptr {kind}, ptr {pointer}, i64 {offset}")
        value = self.emit(f"load {stored}, ptr {address}, align 4")
        return self.emit(f"{conversion} {stored} {value} to {wanted}") if conversion else value

    def write_scatter(self, scatter: Scatter) -> None:
        """Write values lane by lane, from a computed index on."""
        field, index, values = scatter
        for lane in range(self.width):
            first = self.emit(f"fptosi double {self.lane(self.name(index), lane)} to i64")
            for place, value in enumerate(values):
                entry = self.shuffle(self.width, self.name(value), "poison", [lane])
                self.put(field, self.emit(f"add i64 {first}, {place}"), entry, 1)

    def write_pair(self, pair: Pair) -> None:
        """Write complex numbers to the points' own entries, or add them lane by lane at computed indices."""
        field, index, *parts = pair
        real, imag = map(self.name, parts)
        if index is None:
            order = (lane + part * self.width for lane in range(self.width) for part in (0, 1))
            both = self.shuffle(self.width, real, imag, order)
            self.put(field, self.emit(f"shl i64 {self.point}, 1"), both, 2 * self.width)
            return
        for lane in range(self.width):
            offset = self.emit(f"shl i64 {self.emit(f'fptosi double {self.lane(self.name(index), lane)} to i64')}, 1")
            both = self.shuffle(self.width, real, imag, (lane, lane + self.width))
            self.put(field, offset, self.emit(f"fadd <2 x double> {self.read(field, offset, 2)}, {both}"), 2)

    def put(self, field: str, offset: str, value: str, width: int) -> None:
        """Store a vector of `width` doubles in an array, converted to the type of the array."""
        pointer, kind, conversion = self.arrays[field]
        stored = f"<{width} x {kind}>"
        value = self.emit(f"fptrunc <{width} x double> {value} to {stored}") if conversion else value
        address = self.emit(f"getelementptr {kind}, ptr {pointer}, i64 {offset}")
        self.lines.append(f"store {stored} {value}, ptr {address}, align 4")

    def shuffle(self, size: int, first: str, second: str, order: Iterable[int]) -> str:
        """Build a vector from the given lanes of two vectors of `size` lanes each."""
        picks = [f"i32 {index}" for index in order]
        kind = f"<{size} x double>"
        return self.emit(f"shufflevector {kind} {first}, {kind} {second}, <{len(picks)} x i32> <{', '.join(picks)}>")

    def call(self, result: str, function: str, arguments: list[tuple[str, str]]) -> str:
        """Declare and call a function with the result type `result`. Each argument is a name and a type."""
        self.declared.add(f"declare {result} @{function}({', '.join(kind for _, kind in arguments)})")
        return self.emit(f"call {result} @{function}({', '.join(f'{kind} {name}' for name, kind in arguments)})")

    def lane(self, vector: str, lane: int) -> str:
        """Extract one lane of a vector."""
        return self.emit(f"extractelement {self.type} {vector}, i32 {lane}")

    def gather(self, scalars: list[str]) -> str:
        """Build a vector from scalars."""
        vector = "poison"
        for lane, scalar in enumerate(scalars):
            vector = self.emit(f"insertelement {self.type} {vector}, double {scalar}, i32 {lane}")
        return vector

    def spread(self, scalar: str) -> str:
        """Build a vector with the same scalar in every lane."""
        return self.shuffle(self.width, self.gather([scalar]), "poison", [0] * self.width)

    def name(self, term: Term) -> str:
        """Return the name of a computed value, or the exact text of a constant vector."""
        return self.names[term] if isinstance(term, Value) else f"splat (double 0x{struct.pack('>d', term).hex()})"

    def emit(self, instruction: str) -> str:
        """Append an instruction, and return the new name of its result."""
        name = f"%v{next(self.numbers)}"
        self.lines.append(f"{name} = {instruction}")
        return name
