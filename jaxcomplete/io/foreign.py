"""Formats that are not read. Each is refused by name, with a way to save its data."""

import re

BINARY = {
    b"\xd0\xcf\x11\xe0": "an old (.xls) or password-protected workbook; save it as xlsx or CSV",
    b"\x1f\x8b": "compressed with gzip; unpack it first",
    b"PAR1": "a Parquet file; save it as CSV",
    b"\x89HDF": "an HDF5 file; save it as CSV or npz",
    b"%PDF": "a PDF document; save the table as CSV",
    b"MATLAB 5.0": "a MATLAB file; save it as CSV",
    b"\x80\x04\x95": "a pickle, which is never loaded; save it as CSV or npz",
    b"\x80\x05\x95": "a pickle, which is never loaded; save it as CSV or npz",
}
TABLES = {
    r"^\s*\\begin\{|&.*\\\\\s*$": "a LaTeX table; save the matrix that it was made from as CSV",
    r"Sig\. \([12]-tailed\).*\d|^\W*ROWTYPE_": "SPSS output; save the coefficients alone as CSV",
    r"^\s*(The CORR Procedure|Prob > \|r\|)|^[^\w#]*(Obs\W+)?_TYPE_": (
        "SAS output; save the CORR or COV rows of the OUTP= data set as CSV, without _TYPE_"
    ),
    r"^%%MatrixMarket": "in Matrix Market format; load it with scipy.io.mmread, and save it as CSV",
    r"\A\s*((\w+\s*=\s*)?[\w.]*(rray|matrix|tensor)\(\[|shape: \()": (
        "a printed array or frame; save it as CSV, as np.savetxt and write_csv do"
    ),
    r"\A\s*<(table|html|div|!DOCTYPE)\b": "HTML; save the table as CSV",
    r'\A\s*\[?\s*\{\s*"|\A\s*\[ *\n\s*\[': "JSON; save the matrix as CSV",
    r"^ +\S+ +\S+\n(.*\n)*dtype: float": "a printed Series; save it with to_csv",
    r"\d\]?,? +\.\.\.,? +-?\d|^ *\.{2,3}( +\.{2,3})+ *$|^\W*(ℹ|with) [\d,]+ more |max\.print": (
        "a printed table that was cut short; save the whole of it as CSV"
    ),
}
_AS_EDGES = "save its edges as CSV, under the header from,to"
GRAPHS = {
    r"^\s*(network\b.*\{|probability\s*\(.*\{|<BIF\b)": f"a BIF network; {_AS_EDGES}",
    r"<gexf\b": f"a GEXF network; {_AS_EDGES}",
    r"^\*[Vv]ertices\b": f"a Pajek network; {_AS_EDGES}",
    r"\A1 .*\n(\d+ [^\d\s].*\n)+#\n\d+ \d": f"in Trivial Graph Format; {_AS_EDGES}",
    r"^(.*<- ?['\"])? *[\w.]+ *(=~|~~?) *[\w.*]+( *\+ *[\w.*]+)* *['\";]? *(#.*)?$"
    r"|lhs\W+op\W+rhs": f"a lavaan model; {_AS_EDGES}",
}


def refuse_foreign(start: str, formats: dict[str, str] = TABLES) -> None:
    for signs, description in formats.items():
        if re.search(signs, start, re.MULTILINE):
            raise ValueError(f"the file is {description}")
