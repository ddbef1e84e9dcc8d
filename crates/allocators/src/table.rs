//! Every entry point by name. [`Shape::new`] explains the signatures.

use crate::shape::Action::*;
use crate::shape::Shape;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Interface {
    /// Any allocator may have these, and jemalloc may have them with a prefix.
    Standard,
    Operators,
    Glibc,
    Jemalloc,
    Mimalloc,
    Tcmalloc,
}

pub struct Row {
    pub name: &'static str,
    pub interface: Interface,
    pub shape: Shape,
}

macro_rules! rows {
    ($($interface:ident { $($action:ident $(($value:literal))?: $($name:literal $signature:literal),+;)+ })+) => {
        rows!(@flat $($($interface ($action $(($value))?) $($name $signature)+;)+)+)
    };
    (@flat $($interface:ident $action:tt $($name:literal $signature:literal)+;)+) => {
        &[$($(Row { name: $name, interface: Interface::$interface, shape: Shape::new($action, $signature) },)+)+]
    };
}

#[allow(unused_parens)]
pub const ROWS: &[Row] = rows! {
    Standard {
        Allocate: "malloc" "s", "calloc" "nsZ", "memalign" "as", "aligned_alloc" "as", "posix_memalign" "pas",
            "valloc" "sP", "pvalloc" "sPW", "__libc_malloc" "s", "__libc_calloc" "nsZ", "__libc_memalign" "as",
            "__libc_valloc" "sP", "__libc_pvalloc" "sPW", "__posix_memalign" "pas";
        Resize: "realloc" "bs", "__libc_realloc" "bs", "reallocarray" "bns";
        Free: "free" "b", "cfree" "b", "free_sized" "b", "free_aligned_sized" "b", "__libc_free" "b",
            "__libc_cfree" "b";
        UsableSize: "malloc_usable_size" "b", "malloc_size" "b";
        RoundSize: "malloc_good_size" "s", "nallocx" "s";
        Describe(4): "mallinfo" "";
        Describe(8): "mallinfo2" "";
    }
    Operators {
        Allocate: "_Znwm" "sO", "_ZnwmRKSt9nothrow_t" "sO", "_ZnwmSt11align_val_t" "saO",
            "_ZnwmSt11align_val_tRKSt9nothrow_t" "saO", "_Znam" "sA", "_ZnamRKSt9nothrow_t" "sA",
            "_ZnamSt11align_val_t" "saA", "_ZnamSt11align_val_tRKSt9nothrow_t" "saA";
        Free: "_ZdlPv" "bO", "_ZdlPvm" "bO", "_ZdlPvRKSt9nothrow_t" "bO", "_ZdlPvSt11align_val_t" "bO",
            "_ZdlPvmSt11align_val_t" "bO", "_ZdlPvSt11align_val_tRKSt9nothrow_t" "bO", "_ZdaPv" "bA", "_ZdaPvm" "bA",
            "_ZdaPvRKSt9nothrow_t" "bA", "_ZdaPvSt11align_val_t" "bA", "_ZdaPvmSt11align_val_t" "bA",
            "_ZdaPvSt11align_val_tRKSt9nothrow_t" "bA";
        MarksOperators: "_Z9handleOOMmb" "", "_ZL9handleOOMmb" "", "_Z13fallback_implILb0EEPvm" "",
            "_Z7newImplILb0EEPvm" "";
    }
    Glibc {
        Fork: "_Fork" "";
        Marks: "gnu_get_libc_version" "";
    }
    Jemalloc {
        Allocate: "mallocx" "sf", "malloc_with_usize" "su", "calloc_with_usize" "nsuZ";
        Resize: "rallocx" "bsf", "realloc_with_usize" "bswu";
        Free: "dallocx" "b", "sdallocx" "b", "sdallocx_noflags" "b", "je_sdallocx_noflags" "b", "free_with_usize" "bw";
        UsableSize: "sallocx" "b", "xallocx" "b";
        Answer(0): "get_defrag_hint" "b";
        Control: "mallctl" "";
        ControlByNumbers: "mallctlbymib" "";
        Translate: "mallctlnametomib" "";
        Marks: "malloc_stats_print" "", "jemalloc_constructor" "", "je_jemalloc_prefork" "";
    }
    Mimalloc {
        Allocate: "mi_malloc" "s", "mi_malloc_small" "s", "mi_zalloc" "sZ", "mi_zalloc_small" "sZ", "mi_calloc" "nsZ",
            "mi_mallocn" "ns", "mi_malloc_aligned" "sa", "mi_zalloc_aligned" "saZ", "mi_calloc_aligned" "nsaZ",
            "mi_malloc_aligned_at" "sao", "mi_zalloc_aligned_at" "saoZ", "mi_calloc_aligned_at" "nsaoZ",
            "mi_memalign" "as", "mi_aligned_alloc" "as", "mi_posix_memalign" "pas", "mi_valloc" "sP",
            "mi_pvalloc" "sPW", "mi_umalloc" "su", "mi_ucalloc" "nsuZ", "mi_new" "sT", "mi_new_nothrow" "sT",
            "mi_new_n" "nsT", "mi_new_aligned" "saT", "mi_new_aligned_nothrow" "saT";
        Resize: "mi_realloc" "bsK", "mi_reallocn" "bnsK", "mi_reallocarray" "bnsK", "mi_reallocf" "bsKF",
            "reallocf" "bsKF", "mi_reallocarr" "pnsK", "reallocarr" "pnsK", "mi_rezalloc" "bsKZ",
            "mi_recalloc" "bnsKZ", "mi_realloc_aligned" "bsaK", "mi_rezalloc_aligned" "bsaKZ",
            "mi_recalloc_aligned" "bnsaKZ", "mi_aligned_recalloc" "bnsaKZ", "mi_realloc_aligned_at" "bsaoK",
            "mi_rezalloc_aligned_at" "bsaoKZ", "mi_recalloc_aligned_at" "bnsaoKZ",
            "mi_aligned_offset_recalloc" "bnsaoKZ", "mi_new_realloc" "bsKT", "mi_new_reallocn" "bnsKT",
            "mi_urealloc" "bswuK", "mi_heap_realloc" "hbsK", "mi_heap_reallocn" "hbnsK", "mi_heap_reallocf" "hbsKF",
            "mi_heap_rezalloc" "hbsK", "mi_heap_recalloc" "hbnsK", "mi_heap_realloc_aligned" "hbsK",
            "mi_heap_realloc_aligned_at" "hbsK", "mi_heap_rezalloc_aligned" "hbsK",
            "mi_heap_rezalloc_aligned_at" "hbsK", "mi_heap_recalloc_aligned" "hbnsK",
            "mi_heap_recalloc_aligned_at" "hbnsK";
        Free: "mi_free" "b", "mi_cfree" "b", "vfree" "b", "mi_free_size" "b", "mi_free_aligned" "b",
            "mi_free_size_aligned" "b", "mi_free_small" "b", "mi_ufree" "bw";
        UsableSize: "mi_usable_size" "b", "mi_malloc_size" "b", "mi_malloc_usable_size" "b";
        Expand: "mi_expand" "bs", "mi__expand" "bs";
        RoundSize: "mi_good_size" "s", "mi_malloc_good_size" "s";
        Answer(1): "mi_is_in_heap_region" "b", "mi_check_owned" "b";
        Answer(0): "mi_heap_contains_block" "_b", "mi_heap_check_owned" "_b";
        Duplicate: "mi_strdup" "", "mi_strndup" "_s";
        PrivateHeap: "mi_heap_new" "", "mi_heap_new_ex" "", "mi_heap_new_in_arena" "";
        Depend: "mi_heap_set_default" "", "mi_manage_os_memory" "";
    }
    Tcmalloc {
        Allocate: "tc_malloc" "s", "tc_malloc_skip_new_handler" "s", "tc_calloc" "nsZ", "tc_memalign" "as",
            "tc_posix_memalign" "pas", "tc_valloc" "sP", "tc_pvalloc" "sPW", "tc_new" "sO", "tc_new_nothrow" "sO",
            "tc_new_aligned" "saO", "tc_new_aligned_nothrow" "saO", "tc_newarray" "sA", "tc_newarray_nothrow" "sA",
            "tc_newarray_aligned" "saA", "tc_newarray_aligned_nothrow" "saA";
        Resize: "tc_realloc" "bs";
        Free: "tc_free" "b", "tc_cfree" "b", "tc_free_sized" "b", "tc_delete" "bO", "tc_delete_sized" "bO",
            "tc_delete_nothrow" "bO", "tc_delete_aligned" "bO", "tc_delete_sized_aligned" "bO",
            "tc_delete_aligned_nothrow" "bO", "tc_deletearray" "bA", "tc_deletearray_sized" "bA",
            "tc_deletearray_nothrow" "bA", "tc_deletearray_aligned" "bA", "tc_deletearray_sized_aligned" "bA",
            "tc_deletearray_aligned_nothrow" "bA";
        UsableSize: "tc_malloc_size" "b", "_ZN22TCMallocImplementation16GetAllocatedSizeEPKv" "_b";
        RoundSize: "tc_nallocx" "s", "_ZN22TCMallocImplementation25GetEstimatedAllocatedSizeEm" "_s";
        Answer(1): "_ZN22TCMallocImplementation12GetOwnershipEPKv" "_b";
        Property: "_ZN22TCMallocImplementation18GetNumericPropertyEPKcPm" "";
        Describe(4): "tc_mallinfo" "";
        Depend: "_ZN22TCMallocImplementation18SetSystemAllocatorEP12SysAllocator" "";
    }
};
