"""A formula as SMT-LIB text, over bit vectors or over the integers. Both say exactly the same.

A bit vector is as wide as its arguments could make it, whatever the interval arithmetic says. So nothing wraps, and
a solver's answer does not rest on the intervals that it is asked to confirm, other than those of the leaves.
"""

from collections.abc import Callable

from almforge.golden.symbolic.terms import Formula, Term, in_order

# Says which terms are cut out: each then stands for any value in its span, which can only add behaviours.
Cut = Callable[[Term], bool]
_Word = tuple[str, int]
_INTEGERS = {
    "add": "(+ {0} {1})",
    "subtract": "(- {0} {1})",
    "multiply": "(* {0} {1})",
    "minimum": "(ite (< {0} {1}) {0} {1})",
    "maximum": "(ite (< {0} {1}) {1} {0})",
    "less": "(ite (< {0} {1}) 1 0)",
    "select": "(ite (= {0} 0) {2} {1})",
}


def is_costly(term: Term) -> bool:
    """Sums of products, products of two unknowns, and tables: what a solver is slow at and a closed form is not."""
    unknowns = all(isinstance(argument, Term) for argument in term.arguments)
    return term.operation in ("weighted_sum", "look_up") or (term.operation == "multiply" and unknowns)


def nothing(term: Term) -> bool:
    return False


def bit_vector_script(truth: Formula, cut: Cut) -> tuple[str, dict[str, Term]]:
    """Asserts that `truth` is not 0. Also returns the leaves, by their names in the text."""
    lines, leaves = ["(set-logic QF_BV)"], {}
    words: dict[Formula, _Word] = {}

    def word(formula: Formula) -> _Word:
        return words[formula] if isinstance(formula, Term) else _constant(formula)

    for term in in_order(truth, cut):
        name = f"t{len(words)}"
        if term.operation == "variable" or cut(term):
            bits, leaves[name] = max(_constant(term.low)[1], _constant(term.high)[1]), term
            low, high = (_widened(_constant(end), bits) for end in (term.low, term.high))
            lines.append(f"(declare-const {name} (_ BitVec {bits}))")
            lines.append(f"(assert (and (bvsle {low} {name}) (bvsle {name} {high})))")
        else:
            text, bits = _operation(term, [word(argument) for argument in term.arguments])
            lines.append(f"(define-fun {name} () (_ BitVec {bits}) {text})")
        words[term] = name, bits
    return "\n".join([*lines, f"(assert {_is_true(word(truth))})"]), leaves


def integer_script(truth: Formula) -> tuple[str, dict[str, Term]]:
    """The same in linear integer arithmetic, which is what is left when all that `is_costly` is cut out."""
    lines, leaves = ["(set-option :produce-models true)", "(set-logic QF_LIA)"], {}
    names: dict[Formula, str] = {}

    def text(formula: Formula) -> str:
        return names[formula] if isinstance(formula, Term) else str(formula) if formula >= 0 else f"(- {-formula})"

    for term in in_order(truth, is_costly):
        names[term] = name = f"t{len(names)}"
        if term.operation == "variable" or is_costly(term):
            leaves[name] = term
            lines.append(f"(declare-const {name} Int) (assert (<= {text(term.low)} {name} {text(term.high)}))")
        elif term.operation == "floor_shift":
            rest = f"(- {text(term.arguments[0])} (* {1 << term.detail} {name}))"
            lines.append(f"(declare-const {name} Int) (assert (<= 0 {rest} {(1 << term.detail) - 1}))")
        else:
            lines.append(f"(define-fun {name} () Int {_INTEGERS[term.operation].format(*map(text, term.arguments))})")
    return "\n".join([*lines, f"(assert (distinct {text(truth)} 0))"]), leaves


def _operation(term: Term, given: list[_Word]) -> _Word:
    if term.operation == "floor_shift":
        text, bits = given[0]
        lowest = min(term.detail, bits - 1)
        return f"((_ extract {bits - 1} {lowest}) {text})", bits - lowest
    if term.operation == "weighted_sum":
        products = [_product(_constant(weight), one) for weight, one in zip(term.detail, given, strict=True)]
        bits = max(bits for _, bits in products) + len(products).bit_length()
        return f"(bvadd (_ bv0 {bits}) {' '.join(_widened(one, bits) for one in products)})", bits
    if term.operation == "look_up":
        return _entry(term.detail, given[0][0], given[0][1] - 1, 0)
    if term.operation == "multiply":
        factor = term.arguments[1]
        if isinstance(factor, int) and factor > 1 and factor.bit_count() == 1:
            zeros = factor.bit_length() - 1
            return f"(concat {given[0][0]} (_ bv0 {zeros}))", given[0][1] + zeros
        return _product(*given)
    bits = max(bits for _, bits in given[-2:]) + (term.operation in ("add", "subtract"))
    left, right = (_widened(one, bits) for one in given[-2:])
    if term.operation == "less":
        return f"(ite (bvslt {left} {right}) #b01 #b00)", 2
    return {
        "add": f"(bvadd {left} {right})",
        "subtract": f"(bvsub {left} {right})",
        "minimum": f"(ite (bvslt {left} {right}) {left} {right})",
        "maximum": f"(ite (bvslt {left} {right}) {right} {left})",
        "select": f"(ite {_is_true(given[0])} {left} {right})",
    }[term.operation], bits


def _entry(entries: tuple[int, ...], index: str, undecided: int, first: int) -> _Word:
    """A tree of choices on the `undecided` low bits of an index that is known to be in range."""
    if not undecided:
        return _constant(entries[first])
    bit = undecided - 1
    if first + (1 << bit) >= len(entries):
        return _entry(entries, index, bit, first)
    halves = [_entry(entries, index, bit, start) for start in (first + (1 << bit), first)]
    bits = max(bits for _, bits in halves)
    return f"(ite (= ((_ extract {bit} {bit}) {index}) #b1) {' '.join(_widened(one, bits) for one in halves)})", bits


def _product(left: _Word, right: _Word) -> _Word:
    bits = left[1] + right[1]
    return f"(bvmul {_widened(left, bits)} {_widened(right, bits)})", bits


def _constant(number: int) -> _Word:
    bits = number.bit_length() + 1
    return f"(_ bv{number % (1 << bits)} {bits})", bits


def _widened(word: _Word, bits: int) -> str:
    return word[0] if word[1] == bits else f"((_ sign_extend {bits - word[1]}) {word[0]})"


def _is_true(word: _Word) -> str:
    return f"(distinct {word[0]} (_ bv0 {word[1]}))"
