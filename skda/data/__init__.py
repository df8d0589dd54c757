"""From any container of data to a ``Record``, and from a run's estimates to xarray.

In: ``_containers`` turns a frame, a dict or an array into Datasets. ``_reading`` finds their time
(``_time_axis``), pivots long tables (``_tables``) and joins the parts (``_merging``) into one
``Record`` (``_record``) of ``LabelledArray``s (``_arrays``). ``_timeline`` then places its rows in
model time (``_clock``), and ``_grid`` and ``_series`` match its values to cells and to series.

Out: ``_estimates`` collects a run's arrays, and ``_results`` labels them.

Beside the data: ``_arranging`` and ``_variables`` read parameters and settings, ``_truth`` and
``_matching`` read what a score compares, and ``_samples`` lets scikit-learn split a Dataset.
``_times``, ``_coordinates`` and ``_units`` serve them all.
"""
