"""Freed pages never raise the peak, and moving them loses no byte."""
import os
import sys

from harness import MIB, NO_DECAY, ShimTest, alone

READ = """
import resource, sys
data = sys.stdin.buffer.read()
print(len(data), resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024)
"""


class Peak(ShimTest):
    def test_a_buffer_that_grows_by_realloc(self):
        self.scenario("buffer_grows")

    def test_it_grows_by_copying_when_mremap_is_ruled_out(self):
        self.scenario("buffer_grows", background="off", rss_threshold="off", system_pressure="off")

    def test_growing_it_again_takes_no_page_faults(self):
        self.scenario("growing_again_takes_no_faults")
        self.scenario("growing_a_short_one_again_takes_no_faults")

    def test_python_reads_a_pipe_as_it_does_under_glibc(self):
        command = ["sh", "-c", 'head -c 150000000 /dev/zero | "$0" -c "$1"', sys.executable, READ]
        size, plain = map(int, self.execute(command, preload="").stdout.split())
        same_size, peak = map(int, self.execute(command).stdout.split())
        self.assertEqual(same_size, size)
        self.assertLess(peak, 1.1 * plain + 16 * MIB)

    def test_threads_that_take_turns(self):
        for kind in ("buffers", "small_blocks"):
            with self.subTest(kind):
                self.scenario(f"threads_take_turns_with_{kind}",
                              variables={"MALLOC_CONF": "narenas:8"})

    def test_a_buffer_grows_beside_thousands_of_changed_pages(self):
        self.scenario("buffer_grows_after_a_change_to_every_page")
        self.scenario("buffer_grows_beside_many_guard_pages")

    def test_a_buffer_grows_in_a_threads_last_destructor(self):
        self.scenario("buffer_grows_in_a_last_destructor")

    def test_changes_of_phase(self):
        self.scenario("phases_change")

    def test_a_buffer_gets_the_pages_of_small_blocks(self):
        self.scenario("small_blocks_pass_their_pages_to_a_buffer")

    def test_memory_that_the_program_maps_itself(self):
        self.scenario("program_maps_memory_itself")
        self.scenario("program_maps_it_in_small_reservations", background="off", **NO_DECAY)

    def test_an_mmap_that_cannot_succeed(self):
        self.scenario("impossible_mmap_fails_first")

    def test_memory_that_it_mapped_earlier(self):
        self.scenario("program_touches_what_it_mapped_earlier", **NO_DECAY)

    def test_a_block_that_was_never_touched_does_not_pass_for_kept_pages(self):
        self.scenario("untouched_block_is_freed_too")

    def test_nor_does_one_with_no_pages_for_another_reason(self):
        for how in ("only_read", "emptied_by_the_program", "untouched_and_the_kernel_will_not_say"):
            with self.subTest(how):
                self.scenario(f"block_is_{how}")

    def test_nor_do_short_ones_that_have_a_few(self):
        self.scenario("short_blocks_are_read_and_written_only_at_their_ends")

    def test_finding_that_out_does_not_touch_it(self):
        self.scenario("block_is_protected_behind_the_shims_back_and_freed")

    def test_one_that_is_filled_with_zeros_does(self):
        self.scenario("block_that_is_filled_with_zeros_is_reused")

    def test_rounding_a_size_up_strands_no_pages(self):
        self.scenario("blocks_are_rounded_up")
        for way in ("grow_to", "shrink_to", "step_up_to", "step_down_to", "are_made"):
            with self.subTest(way):
                self.scenario(f"blocks_{way}_just_over_a_size_class")

    def test_calloc_touches_no_page_that_glibc_would_not(self):
        self.scenario("zeroed_blocks_stay_sparse")

    def test_a_buffer_that_grows_by_rallocx(self):
        self.scenario("rallocx_grows_a_block_without_a_copy")


class HugePagesForAll(ShimTest):
    def test_arenas_and_stacks_take_none(self):
        self.scenario("threads_take_no_huge_pages", variables={"MALLOC_CONF": "narenas:32"})

    def test_only_blocks_that_waste_little_get_them(self):
        self.scenario("only_blocks_that_waste_little_get_huge_pages")

    def test_the_setting_gives_them_to_all(self):
        self.scenario("small_blocks_get_huge_pages", heap_huge_pages="on")


class LargeBlocks(ShimTest):
    def test_an_mprotect_elsewhere_does_not_cost_them_their_pages(self):
        self.scenario("another_thread_protects_a_page_of_its_own")

    def test_a_guard_page_that_realloc_has_cut_off_does_not_come_back(self):
        self.scenario("block_loses_its_guard_page_and_grows_again")

    def test_guard_pages_are_not_reused_when_threads_contend(self):
        self.scenario("threads_free_blocks_with_guard_pages")

    @alone
    def test_they_keep_their_bytes_among_threads_and_forks(self):
        for settings in ({}, {"offer_after": "10ms", "heap_idle": "40ms", "rss_threshold": "96M"}):
            with self.subTest(**settings):
                self.scenario("blocks_keep_their_bytes_among_threads_and_forks", **settings)

    @alone
    def test_they_keep_them_whatever_jemallocs_options(self):
        if os.environ.get("WITH_COVERAGE"):
            self.skipTest("too slow with gcov's counters")
        for options in ("junk:true", "zero:true", "retain:false", "san_guard_small:1"):
            with self.subTest(options):
                result = self.scenario("blocks_keep_their_bytes_among_threads_and_forks",
                                       variables={"MALLOC_CONF": options})
                self.assertEqual(result.stderr, "")

    def test_they_get_the_guard_pages_that_the_user_asks_for(self):
        self.scenario("blocks_end_at_a_guard_page", variables={"MALLOC_CONF": "san_guard_large:1"})

    def test_mprotect_madvise_mlock_and_mmap_end_with_the_block(self):
        self.scenario("changes_to_a_block_end_with_it")

    def test_they_end_with_a_smaller_block_too_if_glibc_would_unmap_it(self):
        self.scenario("changes_end_with_a_block_that_glibc_would_unmap")
        self.scenario("realloc_unprotects_what_it_gives_up")

    def test_they_end_with_it_if_jemalloc_fills_freed_blocks_or_uses_sbrk(self):
        for option in ("junk:free", "dss:primary"):
            with self.subTest(option):
                for name in ("changes_to_a_block_end_with_it",
                             "changes_end_with_a_block_that_glibc_would_unmap",
                             "thread_that_never_allocates_frees_changed_blocks"):
                    self.scenario(name, variables={"MALLOC_CONF": option})

    def test_realloc_undoes_no_change_to_a_block_that_stays(self):
        self.scenario("realloc_that_fails_or_stays_leaves_the_protection")

    def test_realloc_leaves_no_file_in_the_heap(self):
        self.scenario("realloc_leaves_no_file_mapped_in_what_it_gives_up")

    def test_guard_regions_end_with_a_block(self):
        self.scenario("guard_regions_end_with_a_block")

    def test_a_thread_that_never_allocates_may_free_changed_blocks(self):
        self.scenario("thread_that_never_allocates_frees_changed_blocks")

    def test_so_may_hundreds_of_them(self):
        self.scenario("many_threads_that_never_allocate_free_one_each")

    def test_glibc_may_free_beside_guard_pages_as_a_thread_ends(self):
        self.scenario("ending_thread_frees_beside_guard_pages")

    def test_and_when_no_freed_page_may_be_kept(self):
        self.scenario("ending_thread_frees_many_blocks", rss_threshold="4M", background="off")

    def test_guard_pages_leave_no_mappings_behind(self):
        self.scenario("guard_pages_that_are_mapped_in_leave_no_mappings")

    def test_changed_blocks_give_their_pages_back_when_they_shrink(self):
        self.scenario("changed_blocks_shrink_like_any_other")

    def test_a_change_is_undone_when_addresses_have_run_out(self):
        self.scenario("first_change_comes_when_addresses_have_run_out")

    def test_a_thread_that_is_ending_may_free_in_a_changed_heap(self):
        self.scenario("thread_frees_only_in_its_last_destructor")

    def test_or_allocate_for_the_first_time(self):
        self.scenario("thread_allocates_only_in_its_last_destructor")

    def test_or_free_a_changed_block_under_any_policy(self):
        for option in ("", "dirty_decay_ms:5000"):
            with self.subTest(option):
                self.scenario("ending_thread_frees_a_changed_block",
                              variables={"MALLOC_CONF": option})

    def test_a_child_has_no_hole_where_a_new_thread_has_freed(self):
        self.scenario("child_has_no_hole_where_a_new_thread_has_freed")

    def test_a_change_to_one_block_costs_the_others_nothing(self):
        self.scenario("change_to_one_block_costs_the_others_nothing")

    def test_a_block_that_shrinks_a_little_loses_the_changes_at_its_end(self):
        self.scenario("realloc_within_one_size_unprotects_the_end")
        self.scenario("end_that_was_found_unchanged_is_changed_later")

    def test_so_does_a_large_one_under_any_policy(self):
        for option in ("", "dirty_decay_ms:5000"):
            with self.subTest(option):
                self.scenario("large_block_shrinks_past_a_change_within_its_size",
                              variables={"MALLOC_CONF": option})

    def test_a_child_can_shrink_and_free_a_block_that_it_has_only_part_of(self):
        self.scenario("child_gives_up_a_block_with_a_hole")

    def test_a_child_gets_no_block_where_one_was_not_inherited(self):
        self.scenario("child_has_nothing_mapped_into_blocks_that_it_did_not_inherit")

    def test_those_in_the_hole_of_another_keep_their_bytes(self):
        self.scenario("blocks_that_land_in_the_hole_of_another_keep_their_bytes")

    def test_one_that_a_raw_system_call_has_split_can_grow(self):
        self.scenario("block_that_is_split_behind_the_shims_back_grows")

    def test_one_that_has_moved_has_room_to_grow_in_place(self):
        self.scenario("block_that_has_moved_grows_in_place")

    def test_it_does_without_the_room_if_addresses_are_short(self):
        self.scenario("block_grows_with_few_addresses_left")

    def test_it_does_without_the_room_if_that_would_be_resident(self):
        self.scenario("block_grows_under_mlockall")

    def test_asking_for_huge_pages_does_not_stop_their_reuse(self):
        self.scenario("huge_page_advice_does_not_cost_a_block_its_pages")

    def test_jemallocs_own_calls_take_them(self):
        self.scenario("jemallocs_own_calls_take_large_blocks")

    def test_a_thread_that_is_bound_to_an_arena_gets_them_there(self):
        self.scenario("thread_that_is_bound_to_an_arena_gets_its_blocks_there")

    def test_a_program_can_change_the_decay_of_every_arena(self):
        self.scenario("program_changes_every_arena")

    def test_a_program_can_destroy_an_arena_however_many_threads_it_has(self):
        self.scenario("program_destroys_an_arena_in_a_crowd")

    def test_only_a_reset_or_a_destroy_by_key_flushes_the_shared_caches(self):
        self.scenario("program_commands_arenas_by_key_in_a_crowd")

    def test_one_can_grow_in_a_thread_exit_destructor(self):
        self.scenario("block_grows_in_a_thread_exit_destructor")

    def test_moving_pages_unlocks_nothing(self):
        self.scenario("blocks_stay_locked_under_mlockall")

    def test_more_of_them_than_the_pool_can_map(self):
        self.scenario("very_many_blocks_are_live")

    def test_a_thread_that_only_frees(self):
        self.scenario("thread_only_frees")

    def test_kept_pages_give_way_under_an_address_limit(self):
        self.scenario("kept_pages_give_way_under_an_address_limit")


class Unwatched(ShimTest):
    def test_a_child_returns_what_it_frees_of_its_parents(self):
        self.scenario("child_frees_what_its_parent_loaded")
        self.scenario("child_frees_what_its_parent_loaded", rss_threshold="16M", **NO_DECAY)

    def test_it_does_so_however_it_frees(self):
        self.scenario("child_shrinks_blocks_or_frees_them_on_new_threads")

    def test_a_child_does_not_keep_its_parents_freed_pages(self):
        self.scenario("child_does_not_keep_its_parents_freed_pages", **NO_DECAY)

    def test_a_small_heap_returns_what_it_frees(self):
        self.scenario("small_heap_returns_what_it_frees")

    def test_but_keeps_what_it_needs_again_and_again(self):
        self.scenario("small_heap_keeps_what_it_needs_again_and_again")

    def test_a_large_heap_with_no_thread_returns_what_it_frees(self):
        self.scenario("large_heap_returns_what_it_frees", background="off")

    def test_idle_threads_hold_little(self):
        for blocks in ("a_few", "many"):
            with self.subTest(blocks):
                self.scenario(f"threads_go_idle_after_using_{blocks}_blocks",
                              variables={"MALLOC_CONF": "narenas:8"})
