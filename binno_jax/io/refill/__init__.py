"""Writing a file again with its missing cells filled, and nothing else changed.

These are the rules of `binno fill`:

- In text and workbooks a fill is rounded to a ten-thousandth of its column's range, or finer. It
  has the table's decimal mark, and its column's quotes, percent sign or cell format. If no number
  between semicolons shows that mark, the command asks for `--decimal`.
- A level is written as its column has it. Among words, a hole is a blank, a mark that the numbers
  use too, or `NA`, `N/A`, `NaN`, `NULL` or `?`; but `NA` among codes of two capitals is a code.
  Blanks below a name that is given once for each group are no holes.
- A column in `--drop-columns` stays in the file, unfilled. Totals stay as they are.
- .xls, .xlsb and .ods can only become .csv or .tsv, in which text that would run as a formula gets
  a leading quote. A long table's repeated pairs need `--repeats`. Other conversions are refused
  before the fit, as is a separator other than the name says.
- With `--overwrite` the output may be the input, unless it is converted. A new file is no more
  open to others than the input.
- `--json` has `filled`, `unfilled`, `rank`, `error` and `baseline_error`, and for levels `wrong`
  and `baseline_wrong`. Errors are in column standard deviations.
"""
