"""A process that answers SMT-LIB queries, a line of JSON each. Bitwuzla keeps the GIL, so threads would take turns."""

import json
import sys
from typing import Any

import bitwuzla


def answer(script: str, names: list[str], seconds: float) -> dict[str, Any]:
    options = bitwuzla.Options()
    options.set(bitwuzla.Option.PRODUCE_MODELS, True)
    options.set(bitwuzla.Option.TIME_LIMIT_PER, max(1, round(1000 * seconds)))
    parser = bitwuzla.Parser(bitwuzla.TermManager(), options)
    parser.parse(script, True, False)
    solver = parser.bitwuzla()
    result = solver.check_sat()
    if result != bitwuzla.Result.SAT:
        return {"result": "unsat" if result == bitwuzla.Result.UNSAT else "unknown"}
    return {"result": "sat", "bits": [solver.get_value(parser.parse_term(name)).value(2) for name in names]}


if __name__ == "__main__":
    for line in sys.stdin:
        print(json.dumps(answer(**json.loads(line))), flush=True)
