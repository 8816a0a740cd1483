"""Print the seconds that a small script spends in each phase, up to the end of its first step."""

import json
import time

phases, START = {}, time.perf_counter()


def finished(phase: str) -> None:
    phases[phase] = time.perf_counter() - START - sum(phases.values())


def main() -> None:
    import firedrake  # noqa: F401

    finished("importing Firedrake")
    from problems import CASES, load_mesh, problem

    from fe_rdsplit import StrangStepper

    finished("importing fe_rdsplit")
    mesh = load_mesh(CASES["line"])
    finished("the mesh")
    stated = problem(CASES["line"], mesh)
    finished("the problem")
    stepper = StrangStepper(stated, None, tolerance=1e-3)
    finished("the stepper")
    stepper.advance(CASES["line"].end)
    finished("the first step")
    print(json.dumps(phases | {"in all": sum(phases.values())}))


if __name__ == "__main__":
    main()
