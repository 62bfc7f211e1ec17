"""Reading matrices and clips from users' files, and writing tables, videos and fits.

**Labels.** In a table, these become labels:

- words above the numbers, a column of words, and an index as pandas writes it;
- repeated or merged labels that the next row or column divides. These are levels: one labels the
  line if it tells all apart, and otherwise they are joined, as in `sales / 2018`;
- a first column named like `id`, `gene`, `rownames` or `year`. Fractions under a name such as
  `label` are data, unless they are in order, as wavelengths are;
- whole numbers under a name like `store_id`, `patient` or `zip code`, or with leading zeros,
  which are otherwise left out;
- years in order that are unlike the other values, and `0,1,2,…` above fractions;
- a scale such as wavenumbers, with empty cells above each row's position.

The label `17850.0` becomes `17850`, unless it is among words or beside a `17850`.

**Cells.** Comments start with `#`, or are a block of `!` lines. `25%` is 0.25, and Eurostat's
`11 p` is 11, with a note. A merged number is that of every cell under it, but merges in .ods and
.xlsb are not seen. A heading is a label alone on its line and unlike the samples' labels, and a
subtotal covers the rows since the last heading or subtotal. Values are float64, except those of
frames and of float32 files.

**Doubts.** These are refused until an option settles them:

- a word among numbers, `ND` and `n.d.` included: `na_values` or `drop_columns`;
- rows of words below the header, or a level of numbers such as `1,2,1,2`: `header_rows`;
- `12%` beside `15`, or `$12` beside `€15`: `keep_columns` or `drop_columns`;
- different whole numbers that stand out, in the first row or column: `header` or `row_labels`;
  in another column: `keep_columns` or `drop_columns`;
- two columns that look like keys, beside under four of measurements: the columns of a long table,
  or `row_labels` or `use_columns`. This goes unnoticed without a header, if the pairs repeat or
  are too few for chance to repeat them;
- `1.234` or `1,234` with nothing to show the decimal mark: `decimal`. A point is assumed between
  commas or, for `1.234`, between spaces, or tabs if no number is whole;
- text that is neither Unicode nor Western (cp1252): `encoding`;
- a line with too few or too many cells: `delimiter` or `skip_rows`.

**Long tables.** With `header=False`, columns are numbered from 1. A name may differ in letter case
if no column has it exactly. Lines without a key are left out, and keys come in natural order. A sum
is missing if a term is, and a mean is over the known values. Amounts become CSR past 50 million
cells, and ratings past `max_cells` (in the command, 50 million); a rating of 0 is a stored entry.
The table is parsed in pieces, and the first with a `.` or `,` settles the decimal mark.

**Formats.**

- NumPy and MATLAB: an .npz may be from `scipy.sparse.save_npz`, and `variable` reaches into structs
  and cells. A struct array with the field `cdata` is a clip.
- Matrix Market: numbers are read whole even under `integer`, and as Fortran writes them. A
  symmetric file must list one triangle.
- HDF5 and netCDF: `scale_factor`, `add_offset` and `_Unsigned` are applied. Missing are
  `_FillValue`, `missing_value`, netCDF's default fill, and values outside `valid_min`, `valid_max`
  or `valid_range`. Bytes whose range passes 127 are unsigned. netCDF's coordinates are the labels.
  An axis of one level between time and space is dropped.
- AnnData: `X` with its labels, or another part by `variable="layers/counts"`. An embedding is never
  taken unasked.
- 10x Genomics: a folder has `matrix.mtx`, `features.tsv` or `genes.tsv`, and `barcodes.tsv`. Beside
  antibodies or peaks, choose with `feature_type`.
- Parquet: a folder has the parts in all its subfolders, but for names that begin with `.` or `_`.
  A Delta table is refused, since its files hold old rows too.
- Images (PNG, JPEG, TIFF, BMP, Netpbm, WebP): `2.png` comes before `10.png`, and each page is a
  frame. A TIFF's samples are read as stored, and `GDAL_NODATA` marks missing cells. A stack that
  interleaves channels, slices or positions with time is refused.

**Size.** Reading is reckoned at 12 bytes a cell for arrays, 24 to 32 for tables and 100 for
workbooks, which may have a tenth of `max_cells`. Of workbooks, only .xlsx and .xlsm declare a size.
A text file is held whole, and past a megabyte pandas parses it if it is installed.
"""

from binno_jax.io.factors import to_frames
from binno_jax.io.fits import load_fit, save_fit
from binno_jax.io.matrix import read_matrix
from binno_jax.io.result import Matrix
from binno_jax.io.tables.write import write_table
from binno_jax.io.video import Clip, read_frames, write_video

__all__ = [
    "Clip",
    "Matrix",
    "load_fit",
    "read_frames",
    "read_matrix",
    "save_fit",
    "to_frames",
    "write_table",
    "write_video",
]
