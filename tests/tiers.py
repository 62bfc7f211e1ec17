"""Which tests carry the markers `slow`, `thorough` and `short`.

An entry is a file, a test or one case of a test, as pytest names it from this folder.
"""

#: Left out of the default run, as is every test that takes the `data_dir` fixture.
SLOW = """
cli/test_demo.py
cli/test_factorize.py::test_offsets_and_scales
cli/test_main.py::test_a_second_run_compiles_nothing
cli/test_main.py::test_an_unwritable_cache_is_no_error
cli/test_main.py::test_broken_pipe
cli/test_main.py::test_ctrl_c_inside_a_compiled_loop
cli/test_ranges.py
cli/test_reproduce.py
cli/test_sweep.py
cli/test_video.py::test_memory_does_not_grow_with_the_length
core/test_compilation.py::test_programs_beyond_the_limit_are_freed
core/test_forks.py
core/test_interrupts.py::test_ctrl_c_ends_the_loop_and_the_next_call_is_as_before[constrained]
experiments/test_experiments.py
factorization/test_auto.py::test_a_sparse_matrix_too_large_to_densify
factorization/test_auto.py::test_sparse_input_agrees_with_dense
factorization/test_constraints.py
factorization/test_counts.py
factorization/test_first_order.py
factorization/test_frame.py
factorization/test_held_out.py
factorization/test_inputs.py::test_degenerate_matrices_on_the_iterative_route
factorization/test_inputs.py::test_float32_stays_float32_when_float64_is_enabled
factorization/test_invariance.py
factorization/test_jobs.py
factorization/test_learnt.py
factorization/test_levels.py
factorization/test_nonnegative.py
factorization/test_padded.py
factorization/test_rank.py::test_large_offsets_in_float64_take_no_digits
factorization/test_stated.py
factorization/test_votes.py
matrices/test_sharding.py
released/test_stored.py::test_states_of_the_learnt_defaults_continue
selection/test_running.py::test_ctrl_c_ends_a_sweep_that_would_take_days
selection/test_running.py::test_five_starts_on_four_devices_agree_with_one_device
selection/test_sweep.py
selection/test_tune.py
solvers/test_auto.py
solvers/test_composed.py::test_a_kink_in_a_coupling_is_named
solvers/test_composed.py::test_a_large_sparse_matrix
solvers/test_composed.py::test_a_simplex_within_a_half_space_under_vmap_and_in_pieces
solvers/test_composed.py::test_against_highs_in_two_stages
solvers/test_composed.py::test_an_image_from_some_of_its_pixels
solvers/test_composed.py::test_both_blocks_with_a_penalty_for_each_leaf
solvers/test_composed.py::test_degenerate_programmes_and_those_with_no_solution[True]
solvers/test_in_factorize.py::test_a_sweep_takes_a_users_method
solvers/test_methods.py::test_bigsam_with_an_upper_coupling_over_two_blocks
solvers/test_nested.py::test_a_lasso_from_far_on_either_side
solvers/test_nested.py::test_a_logistic_regression_on_raw_features
solvers/test_nested.py::test_it_cleans_the_digits
solvers/test_nested.py::test_it_learns_that_a_filter_for_steps_is_a_difference
solvers/test_raw.py
solvers/test_single.py::test_derivatives_in_a_weight_and_in_a_bound
solvers/test_single.py::test_it_steps_off_a_saddle_and_goes_on_in_pieces
solvers/test_single.py::test_only_a_loss_that_tells_the_solutions_apart_is_refused
solvers/test_single.py::test_the_derivative_on_raw_features_in_float32
test_derivatives.py
test_docs.py::test_examples_run
test_docs.py::test_notebooks_run_and_show_pictures
test_modes.py::test_a_sweep_finds_the_planted_rank
test_modes.py::test_tune_lowers_weights_that_are_too_large
test_sklearn.py
""".split()  # noqa: SIM905

#: Slow batteries over many tables and options, to be run after any change to a default.
THOROUGH = """
factorization/test_auto.py::test_clips_get_exact_zeros_at_little_cost
factorization/test_constraints.py::test_closure_finds_the_spectra_of_a_scene
factorization/test_floor.py
factorization/test_held_out.py::test_entries_too_many_to_densify
factorization/test_invariance.py::test_precision
factorization/test_invariance.py::test_sparse_for_dense
factorization/test_jobs.py::test_a_planted_rank_is_learnt
factorization/test_rank.py::test_accidents_do_not_change_the_learnt_rank
factorization/test_rank.py::test_the_numbers_of_a_mixed_table_are_predicted_as_well_as_by_their_means
factorization/test_real.py
factorization/test_stated.py::test_few_species_keep_every_rank_and_match_plain_descent
factorization/test_votes.py::test_the_rank_is_found_by_the_rule_a_sweep_and_the_estimators_score
matrices/test_sharding.py::test_sparse_rows_on_four_devices_match_one
selection/test_sweep.py::test_a_learnt_sweep_of_ratings_gives_the_fits_of_factorize
""".split()  # noqa: SIM905

#: One use of each dependency and of each kind of fit, for the oldest and the newest versions.
SHORT = """
test_modes.py::test_calls_trace_inside_shard_map_with_strict_promotion[framed]
test_modes.py::test_calls_trace_inside_shard_map_with_strict_promotion[vmap]
test_modes.py::test_an_eager_fit_reaches_the_svd
test_modes.py::test_tune_lowers_weights_that_are_too_large
test_sklearn.py::test_pipeline_with_pandas_output
core/test_cache.py::test_a_program_is_reused_and_no_setting_changes
core/test_compilation.py
factorization/test_learnt.py::test_stored_entries_give_what_a_mask_gives[squared]
factorization/test_nonnegative.py::test_the_objectives_are_those_of_the_factors
io/test_footage.py
io/test_formats.py
io/test_matrix.py::test_every_format_gives_the_matrix
io/test_published.py
io/test_workbook.py
matrices/test_containers.py
matrices/test_sparse.py::test_every_container_gives_the_same_matrix
released/test_stored.py
selection/test_sweep.py::test_table_text_and_figure
selection/test_sweep.py::test_progress_counts_fits_and_held_out_can_be_off
solvers/test_modes.py::test_a_healthy_run_without_history_holds_no_nan[auto]
video/test_quality.py::test_moving_square
""".split()  # noqa: SIM905


def lists(entries, node_id):
    name = node_id.removeprefix("tests/")
    return any(name == entry or name.startswith((f"{entry}::", f"{entry}[")) for entry in entries)
