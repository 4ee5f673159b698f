import numpy as np
import pandas as pd
import pytest
from scipy import stats

from dengue_jax._data.readers.chiang_mai import chiang_mai_cases
from dengue_jax._data.readers.populations import row_populations
from dengue_jax._errors import DengueJaxWarning, InputError
from dengue_jax._studies.surveillance import describe_cases


def monthly(counts):
    """Cases from an array by region and month, from January 2001."""
    starts = pd.date_range("2001-01-01", periods=counts.shape[1], freq="MS")
    frame = pd.MultiIndex.from_product(
        [[f"r{i:03}" for i in range(len(counts))], starts], names=["region", "start"]
    ).to_frame(index=False)
    return frame.assign(end=frame["start"] + pd.offsets.MonthEnd(0), cases=counts.ravel() * 1.0)


def region_populations(names, population):
    return row_populations(pd.DataFrame({"region": names}), population)


def test_chiang_mai_as_the_thesis_describes_it():
    description = describe_cases(chiang_mai_cases())
    assert description["cases"].sel(year=2013).item() == 8713  # stated in its section 4.4
    assert description["yearly_incidence"].sel(year=2013) == pytest.approx(8713 / 16.46144)
    assert description["monthly_incidence"].idxmax() == 7
    assert description["mean_season_incidence"].idxmax() == "May-Aug"


def test_one_year_has_the_exact_poisson_interval():
    year = describe_cases(monthly(np.array([[1] * 12, [0] * 12])), 100_000).sel(year=2001)
    low, high = year["incidence_low"].values, year["incidence_high"].values
    assert stats.poisson.sf(11, low[0]) == pytest.approx(0.025)
    assert stats.poisson.cdf([12, 0], high) == pytest.approx(0.025)
    assert low[1] == 0
    assert year["region_incidence_high"].values == pytest.approx(high)
    assert year["season_incidence"].sel(season="Jan-Apr") == pytest.approx(4 / 2 * 365 / 120)


def test_several_years_have_a_t_interval():
    levels = np.array([100, 300, 170])
    description = describe_cases(monthly(np.repeat(levels, 12)[None]), 100_000)
    july, rates = description.sel(month=7), levels * 365 / 31
    factor = np.exp(stats.t.ppf(0.975, 2) * stats.sem(rates) / rates.mean())
    found = [july[f"monthly_incidence{end}"].item() for end in ("_low", "", "_high")]
    assert found == pytest.approx(rates.mean() * np.array([1 / factor, 1, factor]))


def test_classes_find_real_differences_and_seldom_others():
    rng = np.random.default_rng(1)
    risk = np.r_[3, 1 / 3, np.ones(298)][:, None]
    years = rng.gamma(2, size=13) * rng.gamma(8, 1 / 8, size=(300, 13))
    counts = rng.poisson(30 * risk * np.repeat(years, 12, axis=1))
    classes = describe_cases(monthly(counts), 500_000)["comparison"].values
    assert list(classes[:2]) == ["above", "below"]
    assert 0.87 < np.mean(classes[2:] == "at") < 0.99


def test_a_missing_epidemic_does_not_make_a_region_look_safe():
    counts = np.tile(np.repeat([10.0, 1000, 10], 12), (2, 1))
    counts[0, 12:24] = np.nan
    description = describe_cases(monthly(counts), 100_000)
    assert description["relative_incidence"].values == pytest.approx(1)
    assert description["coverage"].values[0] == pytest.approx([1, 0, 1])
    assert np.isnan(description["incidence"].values[0, 1])


def test_steady_weekly_counts_have_a_flat_profile():
    starts = pd.date_range("2012-12-30", periods=52, freq="7D")
    cases = pd.DataFrame({"region": "a", "start": starts, "end": starts + pd.Timedelta(days=6)})
    description = describe_cases(cases.assign(cases=7), 100_000)
    assert list(description["year"]) == [2013]
    assert description["monthly_incidence"].values == pytest.approx(365)


def test_refusals():
    cases = monthly(np.ones((1, 2)))
    with pytest.raises(InputError, match="--population"):
        describe_cases(cases)
    with pytest.raises(InputError, match="above zero"):
        describe_cases(cases, 0)
    with pytest.raises(InputError, match="daily, weekly or monthly"):
        describe_cases(cases.assign(end=pd.Timestamp("2001-12-31")), 1000)


def test_populations_join_by_any_name(saved):
    table = saved(
        "fips,iso,name,thai,population\n"
        'TH50,TH-71,Kanchanaburi,กาญจนบุรี,"900,000"\nTH02,TH-50,Chiang Mai|Chiengmai,เชียงใหม่,1700000'
    )
    names = ["th-50", "CHIANGMAI", "Chiengmai Province", "จังหวัดเชียงใหม่", "จ.กาญจนบุรี"]
    assert list(region_populations(names, table)) == [1_700_000] * 4 + [900_000]
    with pytest.warns(DengueJaxWarning, match="1 of 2 regions: Chiang Rai"):
        sizes = region_populations(["Chiang Rai", "nan"], {"Nan": 5, "Chiang Mai": 7})
    np.testing.assert_array_equal(sizes, [np.nan, 5])


def test_absent_months_are_missing_or_zero():
    cases = monthly(np.full((1, 12), 5))[3:6]
    with pytest.warns(DengueJaxWarning, match="absent='zero'"):
        unsaid = describe_cases(cases, 100_000)
    assert unsaid.identical(describe_cases(cases, 100_000, absent="missing"))
    assert unsaid["mean_incidence"] == pytest.approx(15 * 365 / 91)
    zeros = describe_cases(cases.assign(population=100_000), absent="zero")
    assert zeros["mean_incidence"] == pytest.approx(15)
    assert zeros["coverage"] == pytest.approx(1)


@pytest.mark.parametrize(
    "population",
    [
        "Year,People\n2001,100000\n2002,200000",
        "year,district,population\n2002,r000,200000\n2001,r000,100000\n2001,other,5",
        "district,2001,2002\nother,5,6\nr000,100000,200000",
        "district,area,pop_2001,pop_2002\nr000,33,100000,200000",
        'Year,People\n2001,"100,000"\n2002,"200,000"\nTotal,"300,000"',
        {2001: 100_000, 2002: 200_000},
        {("r000", 2001): 100_000, ("r000", 2002): 200_000},
    ],
)
def test_populations_by_year(saved, population):
    population = saved(population) if isinstance(population, str) else population
    description = describe_cases(monthly(np.ones((1, 24))), population)
    assert description["yearly_incidence"].values == pytest.approx([12, 6])


def test_years_between_censuses_are_interpolated():
    census = {2000: 100_000, 2002: 300_000}
    with pytest.warns(DengueJaxWarning, match="2001, 2003. It is interpolated"):
        description = describe_cases(monthly(np.ones((1, 36))), census)
    assert description["yearly_incidence"].values == pytest.approx([6, 4, 4])
    with pytest.raises(InputError, match="name no region"):
        describe_cases(monthly(np.ones((2, 12))), census)
