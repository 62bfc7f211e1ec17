"""`fill`: a table's missing cells, from its other cells.

1. Each column is coded once. A category becomes zeros and ones for its 64 commonest levels. A
   skewed number becomes a shifted logarithm, if that predicts its cells better. A cell is wild, and
   set aside, if it lies beyond a wide gap in its column and its row does not explain it; at most a
   tenth of a column can be wild on either side.
2. There are three models. A factor model has up to 48 components, and a noise level for each
   column. A full covariance blends that with the table's own, since real tables have many
   correlations too weak to earn a component. Regressions then correct each column: by a ridge, and
   by a kernel on 350 of the rows, which finds clusters and curves. Wide tables skip what would take
   too long, a given `rank` keeps to the first, and a column is learnt from at most 20,000 rows.
3. A fill is clipped to its column's range, unless one of 16 well-correlated columns lies, in that
   direction, beyond all its values in the rows that have the column.
4. The holes are moved to other rows and hidden there, so cells that are missing together are
   hidden together, and a gap stays a gap. That picks among the models, and gives the reported
   error, in which each column counts as often as it has holes.
5. An interval is the model's standard deviation for that cell, times a quantile of those hidden
   cells' misses. A draw refits the covariance to resampled rows, draws the categories in turn, and
   then the numbers together.

Words with over 64 levels, with only one, or under a name such as `PatientID` help to predict but
keep their holes. They are free text if over a fifth of the cells come once. A row with no observed
cell gets typical values.
"""
