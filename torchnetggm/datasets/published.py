"""The stock and COVID-19 data of Jewson, Li, Battaglia, Hansen, Rossell and Zwiernik.

Their repository states no licence, so the files are fetched from it and never redistributed.
"""

from pathlib import Path
from urllib.parse import quote

import pandas as pd

from torchnetggm.datasets.dataset import Dataset
from torchnetggm.datasets.files import PublishedFile, fetch
from torchnetggm.preprocessing import layout_from_distances, transform_network

REPOSITORY = (
    "https://raw.githubusercontent.com/llaurabat91/graphical-models-external-networks/"
    "c907751cf7b12fd147f3a3998f34c06ab32f30c4"
)
CREDIT = "Published by Jewson, Li, Battaglia, Hansen, Rossell and Zwiernik (arXiv 2210.11107)."


def _published(path: str, sha256: str) -> PublishedFile:
    return PublishedFile(path.rpartition("/")[2], f"{REPOSITORY}/{quote(path)}", sha256)


STOCK_RESIDUALS = _published(
    "Data/Stock/Pre-processed Data/stock_trans_SP.csv",
    "6e5a5a869491c8a832aae30ad6d4b639362d316bbdc907c61fc8189949d17cdf",
)
ECONOMY = _published(
    "Data/Stock/Pre-processed Data/E_pears_SP.csv",
    "76cd688e1876fc3f5d4e08f7e6c6dba4ad3ef6a3bb818539a93d2022eb09283d",
)
POLICY = _published(
    "Data/Stock/Pre-processed Data/P_pears_SP.csv",
    "eecd16c7f96d4fd90e6e7a965763a844ec58cd09b2dab00c82bce6ebc2aad31d",
)
RETURNS = _published(
    "Data/Stock/Pre-processed Data/daily_return.zip",
    "e494b5e5e6777abac40ef970651dbc4db8c0b7da68b3be018694af5efc73df4c",
)
COMPANIES = _published(
    "Data/Stock/Raw Data/S&P500_12.09.2019.csv",
    "a6268763dcf1c6e78e4d6f668ae3298876d4e669bc4c597808bbe9f2bb475524",
)
COVID_RESIDUALS = _published(
    "Data/COVID/Pre-processed Data/COVID_332_meta_pruned.csv",
    "2773745ae804447004e60f6af82824e28e5885ee618226158b85e41804377b8d",
)
METRES = _published(
    "Data/COVID/Pre-processed Data/geodist_332_meta_pruned.csv",
    "1da5ea48383630af959f933b05e47048ebf0b5fb10628e88bee9814efd30c32c",
)
FACEBOOK = _published(
    "Data/COVID/Pre-processed Data/sci_index_332_meta_pruned.csv",
    "181424f168542a32f411a71a44d2f4e4290bb23048cd7030fa1b36bcc0ccd1bf",
)
FLIGHTS = _published(
    "Data/COVID/Pre-processed Data/flights_332_meta.csv",
    "658a2fab8a123be7254612394589e98b5b6815922eef1b733eb801386faf4e35",
)


def load_stock() -> Dataset:
    """Load the residual daily returns of 366 S&P 500 firms in 2019.

    Files come from the folder in ``TORCHNETGGM_DATA``, else from the cache, else by download,
    which ``TORCHNETGGM_OFFLINE=1`` forbids.

    Returns
    -------
    Dataset
        ``data`` is 251 days by 366 tickers: residuals of a three-factor model after the
        nonparanormal transform. The networks ``economy`` and ``policy`` measure how alike two
        firms' risks are in their 10-K filings. ``groups`` holds the 11 sectors.

    Raises
    ------
    DataUnavailable
        If a file is absent and cannot be downloaded.
    ChecksumError
        If a file differs from the published one.
    """
    files = [STOCK_RESIDUALS, ECONOMY, POLICY, RETURNS, COMPANIES]
    residuals, economy, policy, returns, companies = fetch(files)
    # The matrices carry no tickers or dates. They follow the order of first appearance here.
    labels = pd.read_csv(returns, usecols=["date", "tic"], keep_default_na=False)
    tickers = pd.Index(labels["tic"].unique())
    days = pd.DatetimeIndex(labels["date"].unique(), name="date")
    return Dataset(
        data=_read_matrix(residuals, days, tickers),
        networks={
            "economy": _read_network(economy, tickers),
            "policy": _read_network(policy, tickers),
        },
        description=f"Residual daily returns of S&P 500 firms in 2019. {CREDIT}",
        groups=_read_sectors(companies, tickers),
        checksums={file.name: file.sha256 for file in files},
    )


def load_stock_raw() -> Dataset:
    """Load the long table from which the stock data and both its networks are made.

    Files are found as for `load_stock`.

    Returns
    -------
    Dataset
        ``data`` has one row per firm and day: ``date``, ``tic``, ``returns``, the rate
        ``risk_free``, the factors ``SMB``, ``HML`` and ``rmrf``, and the firm's exposures to
        economic (``list_*_E``) and policy (``list_*_P``) risks. ``groups`` holds each ticker's
        sector. There are no networks: `preprocessing.feature_network` makes them of the exposures.

    Notes
    -----
    The file calls the risk-free rate ``RF``, which is also a ticker. It is in percent while
    ``returns`` is a fraction, and the authors subtract one from the other as they are.
    """
    files = [RETURNS, COMPANIES]
    returns, companies = fetch(files)
    wanted = {"date", "tic", "returns", "RF", "SMB", "HML", "rmrf"}
    table = pd.read_csv(
        returns,
        usecols=lambda name: name in wanted or name.startswith("list_"),
        parse_dates=["date"],
        keep_default_na=False,
    )
    return Dataset(
        data=table.rename(columns={"RF": "risk_free", "list_reg_energy_p": "list_reg_energy_P"}),
        networks={},
        description=f"Daily returns of S&P 500 firms in 2019. {CREDIT}",
        groups=_read_sectors(companies, pd.Index(table["tic"].unique())),
        checksums={file.name: file.sha256 for file in files},
    )


def load_covid() -> Dataset:
    """Load the residual weekly COVID-19 infection rates of 332 US regions.

    Files are found as for `load_stock`.

    Returns
    -------
    Dataset
        ``data`` is 97 weeks by 332 regions, which the files name only ``V1`` to ``V332``. The
        networks are ``geography`` (1 / log of metres), ``facebook`` (log of the connectedness
        index) and ``flights`` (log1p of passenger flow). ``coordinates`` are recovered from the
        distances, in kilometres.
    """
    files = [COVID_RESIDUALS, METRES, FACEBOOK, FLIGHTS]
    residuals, metres, facebook, flights = fetch(files)
    data = pd.read_csv(residuals, index_col=0).rename_axis("week")
    distances = _read_network(metres, data.columns)
    return Dataset(
        data=data,
        networks={
            "geography": transform_network(distances, "inverse_log"),
            "facebook": transform_network(_read_network(facebook, data.columns), "log"),
            "flights": transform_network(_read_network(flights, data.columns), "log1p"),
        },
        description=f"Residual weekly COVID-19 log infection rates of US regions. {CREDIT}",
        coordinates=layout_from_distances(distances / 1000) * [1, -1],  # north at the top
        checksums={file.name: file.sha256 for file in files},
    )


def _read_matrix(path: Path, index: pd.Index, columns: pd.Index) -> pd.DataFrame:
    return pd.DataFrame(pd.read_csv(path, index_col=0).to_numpy(dtype=float), index, columns)


def _read_network(path: Path, names: pd.Index) -> pd.DataFrame:
    matrix = _read_matrix(path, names, names)
    return (matrix + matrix.T) / 2  # the files are symmetric only to rounding


def _read_sectors(path: Path, tickers: pd.Index) -> pd.Series:
    companies = pd.read_csv(path, index_col="Symbol", keep_default_na=False)
    return companies["GICS Sector"].reindex(tickers).rename("sector")
