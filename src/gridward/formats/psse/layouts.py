"""The fields of each kind of RAW record, version by version, under the names that RAWX gives them.

Fields after the last one that is read are not listed.
"""

from dataclasses import dataclass

from gridward.formats.psse.records import Records

OLDEST, NEWEST = 29, 35

# What messages call the records of each table.
KINDS = {
    "caseid": "header",
    "bus": "bus",
    "load": "load",
    "fixshunt": "fixed shunt",
    "generator": "generator",
    "acline": "line",
    "sysswd": "switching device",
    "transformer": "transformer",
    "area": "area",
    "twotermdc": "two-terminal DC line",
    "vscdc": "VSC DC line",
    "impcor": "impedance correction",
    "ntermdc": "multi-terminal DC line",
    "ntermdcconv": "DC converter",
    "ntermdcbus": "DC bus",
    "ntermdclink": "DC link",
    "msline": "multi-section line",
    "zone": "zone",
    "iatrans": "inter-area transfer",
    "owner": "owner",
    "facts": "FACTS device",
    "swshunt": "switched shunt",
    "gne": "GNE device",
    "indmach": "induction machine",
    "sub": "substation",
    "subnode": "substation node",
    "subswd": "substation switch",
    "subterm": "substation terminal",
}
# The tables whose rows are parts of a larger record, and the RAWX field that names that record.
PARENTS = {
    "impcor": "itable",
    **dict.fromkeys(("ntermdcconv", "ntermdcbus", "ntermdclink"), "name"),
    **dict.fromkeys(("subnode", "subswd", "subterm"), "isub"),
}
ZERO_IMPEDANCE = 1e-4  # PSS/E's default THRSHZ


@dataclass(frozen=True, eq=False)
class RawCase:
    """A RAW or RAWX file as records: for each table, those of each line of its records."""

    file: str
    version: int
    tables: dict[str, tuple[Records, ...]]
    zero_impedance: float = ZERO_IMPEDANCE

    def __getitem__(self, table: str) -> Records:
        return self.tables[table][0]


def section_order(version: int) -> list[str]:
    """The tables of a RAW file of this version, in the order in which it has them."""
    shunts_early = version < 31
    order = [
        "bus load",
        "fixshunt" * (version >= 31),
        "generator acline",
        "sysswd" * (version >= 34),
        "transformer area twotermdc vscdc",
        "swshunt" * shunts_early,
        "impcor ntermdc msline zone iatrans owner facts",
        "swshunt" * (not shunts_early),
        "gne" * (version >= 32),
        "indmach" * (version >= 33),
        "sub" * (version >= 34),
    ]
    return " ".join(order).split()


def layouts(version: int) -> dict[str, tuple[str, ...]]:
    """For each table, the names of the fields on each line of a record."""

    def since(first: int, names: str) -> str:
        return names if version >= first else ""

    def numbered(pattern: str, count: int) -> str:
        return " ".join(pattern.replace("#", str(i)) for i in range(1, count + 1))

    def rates(prefix: str = "") -> str:
        return numbered(f"{prefix}rate#", 12 if version >= 34 else 3)

    def winding(k: int) -> str:
        control = f"cod{k} cont{k} {since(35, f'node{k}')} rma{k} rmi{k} vma{k} vmi{k} ntp{k}"
        return f"windv{k} nomv{k} ang{k} {rates(f'wdg{k}')} {control} tab{k}"

    def converter(end: str) -> str:
        names = f"ip# nb# anmx# anmn# rc# xc# ebas# tr# tap# tmx# tmn# stp# ic# {since(35, 'nd#')}"
        return f"{names} if# it# id# xcap#".replace("#", end)

    def voltage_source(k: int) -> str:
        names = (
            "ibus# type# mode# dcset# acset# aloss# bloss# minloss# smax# imax# pwf# maxq# minq#"
        )
        return f"{names} vsreg# {since(35, 'nreg#')} rmpct#".replace("#", str(k))

    owners, node = numbered("o# f#", 4), since(35, "nreg")
    bus = (
        "area zone owner vm va nvhi nvlo evhi evlo"
        if version > 30
        else "gl bl area zone vm va owner"
    )
    lines: dict[str, str | tuple[str, ...]] = {
        "caseid": f"ic sbase rev {since(31, 'xfrrat nxfrat')}",
        "bus": f"ibus name baskv ide {bus}",
        "load": "ibus loadid stat area zone pl ql ip iq yp yq owner scale intrpt "
        + since(34, "dgenp dgenq dgenm"),
        "fixshunt": "ibus shntid stat gl bl",
        "generator": f"ibus machid pg qg qt qb vs ireg {node} mbase zr zx rt xt gtap stat rmpct "
        f"pt pb {since(35, 'baslod')} {owners} wmod wpf",
        "acline": f"ibus jbus ckt rpu xpu bpu {since(34, 'name')} {rates()} gi bi gj bj stat",
        "sysswd": f"ibus jbus ckt xpu {rates()} stat",
        "transformer": (
            f"ibus jbus kbus ckt cw cz cm mag1 mag2 nmet name stat {owners} vecgrp "
            + since(34, "zcod"),
            "r1_2 x1_2 sbase1_2 r2_3 x2_3 sbase2_3 r3_1 x3_1 sbase3_1 vmstar anstar",
            *map(winding, (1, 2, 3)),
        ),
        "area": "iarea isw pdes",
        "twotermdc": ("name mdc rdc setvl vschd vcmod rcomp", converter("r"), converter("i")),
        "vscdc": ("name mdc rdc", voltage_source(1), voltage_source(2)),
        "impcor": f"tap refact {since(34, 'imfact')}",
        "ntermdc": "name nconv ndcbs ndcln mdc vconv vcmod vconvn",
        "ntermdcconv": "ib nbrdg angmx angmn rc xc ebas tr tap tpmx tpmn tstp setvl",
        "ntermdcbus": "idc ib",
        "ntermdclink": f"idc jdc dcckt {since(31, 'met')} rdc",
        "msline": f"ibus jbus mslid {since(31, 'met')} {numbered('dum#', 9)}",
        "facts": "name ibus jbus mode pdes qdes vset shmx trmx vtmn vtmx vsmx imx linx rmpct owner "
        f"set1 set2 vsref {since(31, 'fcreg')}",
        "swshunt": f"ibus {since(35, 'shntid')} modsw {since(32, 'adjm stat')} vswhi vswlo swreg "
        f"{node} {since(30, 'rmpct')} rmidnt binit {numbered(since(35, 's# ') + 'n# b#', 8)}",
        "gne": "name stat",
        "indmach": "ibus imid stat sc dc area zone owner tc bc mbase ratekv pcode pset "
        "hconst aconst bconst dconst econst ra xa xm",
        "sub": "isub name lati long",
        "subnode": "inode name ibus stat",
        "subswd": "inode jnode swdid name type stat",
        "subterm": "ibus inode",
    }
    found = {table: lines.get(table, "") for table in KINDS}
    return {table: (each,) if isinstance(each, str) else each for table, each in found.items()}
