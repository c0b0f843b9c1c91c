"""SIR's LINES files and Kurucz's lists, as catalogues."""

import numpy as np
import pytest

from tests.data.line_rows import kurucz_row
from torchinv import InputError
from torchinv.data.lines import catalogue, find_lines

BUILT_IN = catalogue()
SIR = """Line=Ion  Wavelength  E  Exc.Pot  log(gf)  Transition  alpha  sigma
  1=FE 1   6301.5012  1.0  3.654  -0.75   5P 2.0- 5D 2.0  0.243  2.3520e-14
  2=xx 1   6336.8243  2.5  3.686  -0.856  5P 1.0- 5D 1.0  0.  0.
  3=FE 1   6151.6170  1.0  2.176  -3.299  5P 3.0- 5D 2.0
  4=FE 1  15652.8809  1.0  6.246  -0.05   7D 5.0- 7k 4.0  0.330  4.045d-14
  5=CA 2   8542.091   1.0  1.7    -.36    2D 2.5- 2P 1.5  0.275  8.1486e-15  2.  4.  # DeSIRe
  6=FE 1  15000.0     1.0  6.2    -0.05   7D 5.0- 7k 4.0
  7=FE 1  15001.0     1.0  6.2    -0.05   7D 5.0- 7[7/2] 4.0
  8=FE 1   4729.0192  1.0  4.07   -1.69   3F 4.0- 9X 5.0
  9=FE 1   6301.508   1.0  3.65   -0.59   5P 2.0- 5D 2.0
 10=FE 1   6336.8243  1.0  3.686  -0.8    5P 1.0- 5D 1.0
 11=FE 1  15656.621   1.0  5.874  -1.58   5F 4.0- 5P 2.0
"""


def read(tmp_path, text):
    """The lines that a file of this text adds or replaces."""
    (path := tmp_path / "atoms").write_text(text)
    return {name: line for name, line in catalogue(path).items() if line != BUILT_IN.get(name)}


def test_a_sir_list_gives_its_own_data(tmp_path):
    lines = read(tmp_path, SIR)
    first, second = lines["fe6301"], lines["fe6336_82"]
    assert (first.wavelength, first.log_gf, first.radiative_width) == (6301.5012, -0.75, None)
    assert first.abo == pytest.approx((840, 0.243), rel=1e-3)
    assert first.g == pytest.approx((11 / 6, 1.5)) and second.g == (2.5, 1.5)
    assert (second.species, second.abo, second.unsold_enhancement) == ("Fe I", None, 2.5)
    assert lines["ca8542"].g == pytest.approx((1.2, 4 / 3)) and lines["ca8542"].non_lte
    # The published effective Landé factor, which SIR's rule for jK terms misses.
    assert lines["fe15653"].effective_lande == pytest.approx(1.53, abs=0.005)
    assert lines["fe15000_00"].g == lines["fe15001_00"].g == (1.6, 1.40625)


def test_multiplets_are_told_apart_by_their_energies(tmp_path):
    lines = read(tmp_path, SIR)
    assert lines["fe6336_82"].multiplet == BUILT_IN["fe6302"].multiplet
    assert lines["fe6151_61"].multiplet != lines["fe6336_82"].multiplet


def test_a_repeated_line_is_not_fitted_twice(tmp_path):
    lines = read(tmp_path, SIR)
    assert {k for k, line in lines.items() if not line.automatic} == {"fe6301_50", "fe6336_82_2"}


@pytest.mark.parametrize("name", ["fe4729_01", "fe15656_62"])
def test_a_line_without_valid_terms_warns_when_it_is_used(tmp_path, caplog, name):
    assert read(tmp_path, SIR)[name].effective_lande == 0 and not caplog.text
    find_lines([name], tmp_path / "atoms")
    assert f"line {name}: its list gives neither Landé factors" in caplog.text


def test_a_faulty_row_of_a_sir_list_is_named(tmp_path, caplog):
    assert "fe6336_82_2" not in read(tmp_path, SIR.replace("-0.856", "-0,856"))
    assert "atoms: line 3: is incomplete or malformed" in caplog.text
    with pytest.raises(InputError, match="line 1: `energy` is 29469"):
        read(tmp_path, "1=FE 1 6301.5012 1.0 29469.0 -0.75 5P 2.0- 5D 2.0")


@pytest.mark.parametrize("is_upper_first", [False, True])
@pytest.mark.parametrize("indent", [0, 1], ids=["Kurucz's", "RH's"])
def test_a_kurucz_row_gives_its_data(tmp_path, is_upper_first, indent):
    levels = {"lower": (-8065.544, 2, "(4P)4s a5P", 1820), "upper": (3, "odd", -16)}
    row = kurucz_row(6000.123, -12.5, 22.01, **levels, is_upper_first=is_upper_first)
    line = read(tmp_path, f"A title\n{row[indent:]}\n# end")["ti6000_12"]
    assert (line.wavelength, line.log_gf, line.species) == (6000.123, -12.5, "Ti II")
    assert (line.energy, line.j, line.g) == (1, (2, 3), (1.82, -0.016))
    assert line.radiative_width == pytest.approx(10**8.08, rel=1e-3)


def test_missing_lande_factors_come_from_the_labels(tmp_path):
    row = kurucz_row(6000.0, lower=(1e4, 2, "(4P)4s a5P", 0), upper=(3, "4p 5D", 0))
    for text in (row, row[:80]):
        assert read(tmp_path, text)["fe6000_00"].g == pytest.approx((11 / 6, 1.5))
    assert read(tmp_path, row.replace("4p 5D", "  odd"))["fe6000_00"].warning


def test_a_built_in_line_keeps_its_name_and_its_abo_damping(tmp_path):
    lines = read(tmp_path, kurucz_row(6302.494, -0.969) + kurucz_row(6302.49, -3, code=26.01))
    assert set(lines) == {"fe6302", "fe6302_49"}
    assert (lines["fe6302"].log_gf, lines["fe6302"].abo) == (-0.969, BUILT_IN["fe6302"].abo)


def test_hyperfine_components_add_up_to_their_line(tmp_path):
    parts = [(6000.0, 0.75), (6000.04, 0.25)]
    rows = (kurucz_row(w, fractions=(np.log10(f), 0), index=6001.662 / w) for w, f in parts)
    (line,) = read(tmp_path, "".join(rows)).values()
    assert (line.wavelength, line.log_gf) == pytest.approx((6000.01, -1), abs=1e-3)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (kurucz_row(6000.0, index=1), "in vacuum"),
        (kurucz_row(60000.0, index=0.1), "in nm"),
        (kurucz_row(6000.0) + " ".join(kurucz_row(6001.0).split()), "line 2 does not have"),
        (kurucz_row(6000.0) + kurucz_row(6001.0)[:50], "line 2 does not have"),
        (kurucz_row(6000.0, upper=(3, "odd", 0)), "no dipole transition"),
        ("neither of the three\n", "Kurucz list"),
    ],
    ids=range(6),
)
def test_a_faulty_kurucz_list_is_refused(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, text)


def test_an_unknown_name_gets_only_its_neighbours_in_a_long_list(tmp_path):
    read(tmp_path, "".join(kurucz_row(6000.005 + k / 10) for k in range(200)))
    with pytest.raises(InputError, match="nearest are fe6010_50, ") as caught:
        find_lines(["fe6010"], tmp_path / "atoms")
    assert len(str(caught.value)) < 400
