"""`analyze` and `design`."""

from argparse import Namespace
from dataclasses import replace
from typing import Any

from ncmad.channel.model import Channel
from ncmad.channel.radio import Radio
from ncmad.channel.reacting import Reacting
from ncmad.channel.writing import fitted_table
from ncmad.cli.channel import chosen_channel, fitted_note
from ncmad.cli.output import note, print_json, print_table, progress, warn
from ncmad.coding.codefile import Code, load_code
from ncmad.errors import InputError
from ncmad.limits import DEFAULT_ETA, DEFAULT_K
from ncmad.measure.fit import late_start
from ncmad.parsing import blaming, match_name
from ncmad.theory.convergence import Analysis, largest_rates
from ncmad.theory.lif import local_information


def _by_source(flag: str, pairs: list[tuple[str, float]], channel: Channel) -> dict[str, float]:
    with blaming(flag):
        rates = {match_name(name, channel.sources, "source"): rate for name, rate in pairs}
        if len(rates) < len(pairs):
            raise InputError("a source is given twice")
    return rates


def _etas(pairs: list[tuple[str | None, float]], channel: Channel) -> dict[str, float]:
    *overridden, common = [eta for name, eta in pairs if name is None] or [DEFAULT_ETA]
    for eta in dict.fromkeys(overridden):
        if eta != common:
            warn(f"--eta {eta} has no effect before --eta {common}")
    named = [(name, eta) for name, eta in pairs if name is not None]
    return dict.fromkeys(channel.sources, common) | _by_source("--eta", named, channel)


def _analysis(args: Namespace, channel: Channel) -> Analysis:
    code = load_code(args.code, channel.sources)
    rates = dict(code.rates) | _by_source("--rate", args.rate, channel)
    if not rates:
        note("the code has no rates: using the largest equal ones at which it reaches eta")
        rates = largest_rates(channel, code, [1] * len(code.degrees), args.decoder, args.iterations)
    with blaming(args.code):
        return Analysis(channel, replace(code, rates=rates), args.decoder, args.iterations)


def _least_sets(args: Namespace, channel: Channel, outcome: str) -> dict[str, list[list[str]]]:
    families = local_information(channel, outcome, args.decoder, args.iterations)
    return {
        name: sorted(sorted(each) for each in family if not any(other < each for other in family))
        for name, family in families.items()
    }


def _analysed_channel(args: Namespace) -> Channel:
    if isinstance(channel := chosen_channel(args), Radio):
        note(f"{fitted_note(channel)}; for others, use `ncmad channel fit`")
    if isinstance(channel, Reacting) and len(channel.sources) > 1:
        note("these results hold while all sources send")
    return channel


def analyze(args: Namespace) -> None:
    channel = _analysed_channel(args)
    if args.rate and not args.code:
        raise InputError("--rate needs --code")
    result: dict[str, Any] = {"beta": channel.beta, "capacity": channel.capacity}
    if isinstance(channel, Radio):
        result["fitted"] = fitted_table(channel)
    analysis = _analysis(args, channel) if args.code else None
    if analysis:
        recovered, code = analysis.recovered, analysis.code
        feasible = all(z >= code.eta.get(name, DEFAULT_ETA) for name, z in recovered.items())
        result |= {"rates": code.rates, "recovered": recovered, "feasible": feasible}
        result["lower_bound"] = analysis.is_lower_bound
        warn(late_start(code, DEFAULT_K, args.decoder))
    if args.lif:
        result["lif"] = {text: _least_sets(args, channel, text) for text in channel.outcomes}
    if args.plot:
        from ncmad.report.analysis_figure import analysis_figure
        from ncmad.report.figures import save

        save(analysis_figure(channel, analysis), args.plot)
    print_json(result) if args.json else _print_analysis(result)


def _print_analysis(result: dict[str, Any]) -> None:
    print(f"beta = {result['beta']:.4f} output packets per slot\n")
    bounds = [(name, f"{bound:.4f}") for name, bound in result["capacity"].items()]
    print_table([("sources", "sum rate at most"), *bounds])
    if recovered := result.get("recovered"):
        print()
        rows = [(name, f"{result['rates'][name]:.4f}", f"{z:.4f}") for name, z in recovered.items()]
        print_table([("source", "rate", "recovered (z*)"), *rows])
        short = "z* is short of eta" if result["lower_bound"] else "BP stops short of eta"
        print("every source reaches eta" if result["feasible"] else short)
        if result["lower_bound"]:
            print("z* is only a lower bound here: this decoder can recover more")
    if lif := result.get("lif"):
        print()
        rows = [
            (outcome, name, " or ".join(" and ".join(known) or "nothing" for known in sets))
            for outcome, families in lif.items()
            for name, sets in families.items()
            if sets
        ]
        print_table([("outcome", "yields", "once these are known"), *rows])


def design(args: Namespace) -> None:
    from ncmad.theory.design import design as optimise

    channel = _analysed_channel(args)
    with progress() as show:
        code = optimise(
            channel, eta=_etas(args.eta, channel), objective=args.objective, ratio=args.ratio,
            k=args.k, max_degree=args.max_degree, iterations=args.iterations,
            fixed=_by_source("--fix", args.fix, channel), decoder=args.decoder, jobs=args.jobs,
            progress=lambda done: show("designing", done, 1),
        )  # fmt: skip
    print_json(code.to_json()) if args.json else _print_code(code, channel)


def _print_code(code: Code, channel: Channel) -> None:
    rows = [
        (name, f"{code.rates[name]:.4f}", " + ".join(f"{p:.4f} x^{d}" for d, p in degrees.items()))
        for name, degrees in code.degrees.items()
    ]
    print_table([("source", "rate", "degree distribution"), *rows])
    total = sum(code.rates.values())
    print(f"sum rate {total:.4f}: {total / channel.beta:.4f} of capacity, certified")
    note("add --json to get a code file")
