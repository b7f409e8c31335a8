"""What each command takes, and its help. Nothing here may import JAX, which takes a second."""

import dataclasses
import enum
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any, dataclass_transform

import typer


def _option(help: str, *names: str) -> Any:
    return typer.Option(*names, help=help)


Input = Annotated[
    Path, typer.Argument(metavar="FILE", show_default=False, help="The file to read.")
]
Output = Annotated[Path, _option("The file to write.", "--output", "-o")]
OptionalOutput = Annotated[Path | None, _option("The file to write.", "--output", "-o")]
Plot = Annotated[Path | None, _option("Draw it into a .png, .pdf or .svg.")]
Force = Annotated[bool, _option("Replace an existing output.", "--force", "-f")]
AsJson = Annotated[bool, _option("Print the summary as JSON.", "--json")]
Variable = Annotated[str | None, _option("The array to take, such as P or s.P.")]
Decimal = Annotated[str | None, _option("'.' or ',', if a text table is ambiguous.")]
Header = Annotated[int | None, _option("The line of a table's header, or 0 for none.")]
Rows = Annotated[str | None, _option("The lines of its data, such as 2:65, 2: or :65.")]
Encoding = Annotated[str | None, _option("Its code page, such as cp1251.")]
Index = Annotated[bool | None, _option("Whether a first column may be one of lags.")]
Noise = Annotated[float | None, _option("The relative error in the entries of P.")]
PrefilterName = Annotated[str | None, _option("A prefilter in place of the bank's own.")]
KeepGoing = Annotated[
    bool, _option("If problems fail, write NaN for them and keep the rest.", "--keep-going")
]


COMMANDS: dict[type, str] = {}  # for each command, the module that has the function of its name


class SolverName(enum.StrEnum):
    auto = enum.auto()
    bauer = enum.auto()
    doubling = enum.auto()
    schur = enum.auto()
    wilson = enum.auto()


@dataclass_transform(kw_only_default=True)
def _command(module: str) -> Callable[[type], type]:
    def register(kind: type) -> type:
        COMMANDS[dataclasses.dataclass(kind, kw_only=True)] = module
        return kind

    return register


@_command("factorize_command")
class Factorize:
    """Find the minimum-phase H with P = H H*.

    FILE holds P_0 ... P_n, or P_-n ... P_n, as .npy, .npz, .json, .mat or a text table with the
    blocks stacked or side by side. A batch in a .npy is streamed, and may be larger than memory
    if the output is a .npy too.

    \b
    Examples:
      jmsf factorize P.csv -o H.csv
      jmsf factorize P.mat --variable P --noise 1e-8 -o H.mat
      jmsf factorize P.csv --solver bauer --size 81
      jmsf factorize R.csv --autocovariance --nearest -o H.csv
      jmsf factorize batch.npy -o factors.npy --keep-going --json
    """

    file: Input
    output: OptionalOutput = None
    solver: Annotated[
        SolverName, typer.Option(case_sensitive=False, help="The method; auto suits any input.")
    ] = SolverName.auto
    size: Annotated[int | None, _option("The size of Bauer's method.")] = None
    noise: Noise = None
    variable: Variable = None
    decimal: Decimal = None
    keep_going: KeepGoing = False
    force: Force = False
    as_json: AsJson = False
    nearest: Annotated[
        bool, _option("Move an indefinite P to the nearest semidefinite one first.", "--nearest")
    ] = False
    approximate: Annotated[
        bool, _option("Accept a factor whose zeros on the circle are unresolved.", "--approximate")
    ] = False
    header: Header = None
    rows: Rows = None
    encoding: Encoding = None
    index: Index = None
    autocovariance: Annotated[
        bool, _option("FILE holds R_k = E[x_{t+k} x_t^H], not P_k.", "--autocovariance")
    ] = False


@_command("spectrum_command")
class Spectrum:
    """Factorize a sampled spectrum as S = T Cov T^H.

    FILE holds S on NumPy's fft grid, or with --n-fft on its rfft grid. The output (.npz, .json or
    .mat) holds the transfer function T and the covariance.

    \b
    Examples:
      jmsf spectrum S.npy -o model.npz
      jmsf spectrum S.mat --variable S --n-fft 512 -o model.mat
    """

    file: Input
    output: OptionalOutput = None
    n_fft: Annotated[int | None, _option("The FFT length, if S is one-sided.")] = None
    tolerance: Annotated[float | None, _option("The largest error to accept.")] = None
    variable: Variable = None
    decimal: Decimal = None
    keep_going: KeepGoing = False
    force: Force = False
    as_json: AsJson = False
    header: Header = None
    rows: Rows = None
    encoding: Encoding = None
    index: Index = None


@_command("granger_command")
class Granger:
    """Find which channels of a recording drive which others.

    FILE is a table with a column for each channel, a .npy, .npz or .mat array, or a .wav. The
    output has the Granger causality from channel j to channel i at [frequency, i, j], from zero to
    half the sampling rate. A .npz, .json or .mat also has the frequencies, errors and names.

    \b
    Examples:
      jmsf granger recording.csv -o G.npy --plot G.png
      jmsf granger eeg.mat --fs 250 --segment 128 --conditional -o G.mat
    """

    file: Input
    output: OptionalOutput = None
    plot: Plot = None
    fs: Annotated[float | None, _option("The sampling rate in hertz. A .wav has its own.")] = None
    segment: Annotated[int | None, _option("The samples in each segment; else up to 256.")] = None
    trials: Annotated[
        int, typer.Option(help="How many trials of one length lie end to end.", min=1)
    ] = 1
    trial_axis: Annotated[
        int | None, _option("That of a 3-D array; else the first, or in a .mat the last.")
    ] = None
    conditional: Annotated[
        bool, _option("Count only what no other channel predicts.", "--conditional")
    ] = False
    column: Annotated[
        list[str] | None, _option("A channel to take, by heading or by number from 1. Repeatable.")
    ] = None
    tolerance: Annotated[float | None, _option("The largest error to accept.")] = None
    variable: Annotated[
        list[str] | None, _option("The array to take, or repeated one for each channel.")
    ] = None
    decimal: Decimal = None
    header: Header = None
    rows: Rows = None
    encoding: Encoding = None
    keep_going: KeepGoing = False
    force: Force = False
    as_json: AsJson = False
    time: Annotated[
        str | None, _option("The column of times, or none to take the rows as they are.")
    ] = None
    detrend: Annotated[
        str, _option("What to remove from each trial: linear, constant or none.")
    ] = "linear"
    line: Annotated[float | None, _option("Remove mains hum of so many hertz.")] = None


@_command("bank_commands")
class Banks:
    """List the banks in the catalog.

    \b
    Example:
      jmsf banks
    """

    as_json: AsJson = False


@_command("bank_commands")
class Show:
    """Print a bank's properties, and draw it.

    \b
    Examples:
      jmsf show sa4 --plot sa4.png
      jmsf show ghm --prefilter interpolating
      jmsf show mine.json --json
    """

    bank: Annotated[str, typer.Argument(help="A name from the catalog, or a saved bank.")]
    prefilter: PrefilterName = None
    plot: Plot = None
    force: Force = False
    as_json: AsJson = False
    coefficients: Annotated[
        bool, _option("Print the filters' coefficients too.", "--coefficients")
    ] = False


@_command("bank_commands")
class Build:
    """Make an orthogonal bank from a half-band product filter.

    Factorizes FILE, finds among its factors the smoothest of the highest approximation order,
    completes it and saves the bank as .json, .npz or .mat.

    \b
    Example:
      jmsf build P.csv -o bank.json
    """

    file: Input
    output: Output
    noise: Noise = None
    variable: Variable = None
    decimal: Decimal = None
    force: Force = False
    as_json: AsJson = False
    header: Header = None
    rows: Rows = None
    encoding: Encoding = None


@_command("design_command")
class Design:
    """Design an orthogonal or a lifted bank by gradient descent.

    \b
    Examples:
      jmsf design sa4 --taps 8 -o gain.json
      jmsf design sa4 --taps 6 --loss sobolev --sum-rules 3 -o smooth.json
      jmsf design cl --taps 5 --symmetric --loss stopband-energy -o symmetric.json
      jmsf design sa4 --lifting 4 --symmetric --data a.png --data b.png -o photos.json
    """

    start: Annotated[str, typer.Argument(help="The bank to start from, by name or file.")] = "sa4"
    output: Output
    loss: Annotated[
        list[str] | None,
        typer.Option(
            help="NAME or NAME=WEIGHT, repeatable: coding-gain (the default without --data), "
            "sobolev (or smoothness), time-frequency, stopband-energy, rate-distortion, "
            "sum-rules, balancing, gmp or symmetry."
        ),
    ] = None
    taps: Annotated[
        int | None, _option("The length, even unless symmetric; the start's by default.")
    ] = None
    level: Annotated[int, _option("The levels of coding-gain.")] = 5
    order: Annotated[int, _option("The order of the losses sum-rules and balancing.")] = 2
    symmetric: Annotated[bool, _option("Make every function symmetric or antisymmetric.")] = False
    balanced: Annotated[bool, _option("Let a constant leave no details.")] = True
    balancing_order: Annotated[
        int | None, _option("Let sampled polynomials below this degree leave no details.")
    ] = None
    sum_rules: Annotated[int | None, _option("Impose this approximation order exactly.")] = None
    steps: Annotated[int, _option("The most steps from each start.")] = 500
    starts: Annotated[int, _option("How many starts get all the steps.")] = 8
    seed: Annotated[int, _option("For the random starts.")] = 0
    force: Force = False
    as_json: AsJson = False
    lifting: Annotated[
        int | None, _option("Add this many lifting steps, which gives a biorthogonal bank.")
    ] = None
    lifting_taps: Annotated[int, _option("The length of each lifting step.")] = 3
    data: Annotated[
        list[Path] | None, _option("An image or a signal for the loss rate-distortion. Repeatable.")
    ] = None
    rate: Annotated[
        list[float] | None,
        _option("Bits a sample for that loss, repeatable; else 0.25, 0.5 and 1."),
    ] = None


@_command("denoise_command")
class Denoise:
    """Remove white noise from an image, array, sound or table.

    An image (PNG, TIFF, JPEG) keeps its size, depth, bands and metadata, and its alpha is left
    alone. A .npy keeps its shape and type. In a .wav only the samples change, and in a table only
    the chosen cells.

    \b
    Examples:
      jmsf denoise noisy.png -o clean.png
      jmsf denoise scan.tif -o clean.tif --sigma 800
      jmsf denoise eeg.npy --axes 1 -o clean.npy
      jmsf denoise log.csv --column voltage --column current -o clean.csv
    """

    file: Input
    output: Output
    sigma: Annotated[
        float | None, _option("The noise level in the file's units; else estimated.")
    ] = None
    bank: Annotated[str, _option("A name from the catalog, or a saved bank.")] = "sa4"
    prefilter: PrefilterName = None
    method: Annotated[str, _option("wiener, or the paper's vector-hard.")] = "wiener"
    level: Annotated[int | None, _option("The number of levels; else up to 5.")] = None
    shifts: Annotated[int | None, _option("How many shifted copies to average; 16 for wiener.")] = (
        None
    )
    column: Annotated[
        list[str] | None, _option("A table's column, by heading or by number from 1. Repeatable.")
    ] = None
    decimal: Decimal = None
    force: Force = False
    as_json: AsJson = False
    axes: Annotated[
        str | None, _option("The axes of a .npy along which it is smooth, such as 1 or 0,1.")
    ] = None
    counts: Annotated[bool, _option("The values count photons or other events.", "--counts")] = (
        False
    )
    header: Header = None
    rows: Rows = None
    encoding: Encoding = None


@_command("check_command")
class Check:
    """Check this installation on problems with known answers.

    Prints the versions, the devices and the precision, and exits with 1 if a problem fails on any
    device. Paste its output into a bug report.

    \b
    Example:
      jmsf check
    """

    as_json: AsJson = False
