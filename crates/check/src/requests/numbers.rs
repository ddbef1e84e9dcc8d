//! The numbers that valgrind.h and memcheck.h give their requests.

pub const RUNNING_ON_VALGRIND: u64 = 0x1001;
pub const DISCARD_TRANSLATIONS: u64 = 0x1002;
pub const REPLACES_MALLOC: u64 = 0x1003;
pub const GET_TOOLNAME: u64 = 0x1004;
pub const CLIENT_CALL0: u64 = 0x1101;
pub const CLIENT_CALL3: u64 = 0x1104;
pub const COUNT_ERRORS: u64 = 0x1201;
pub const MONITOR_COMMAND: u64 = 0x1202;
pub const MALLOCLIKE_BLOCK: u64 = 0x1301;
pub const FREELIKE_BLOCK: u64 = 0x1302;
pub const CREATE_MEMPOOL: u64 = 0x1303;
pub const DESTROY_MEMPOOL: u64 = 0x1304;
pub const MEMPOOL_ALLOC: u64 = 0x1305;
pub const MEMPOOL_FREE: u64 = 0x1306;
pub const MEMPOOL_TRIM: u64 = 0x1307;
pub const MOVE_MEMPOOL: u64 = 0x1308;
pub const MEMPOOL_CHANGE: u64 = 0x1309;
pub const MEMPOOL_EXISTS: u64 = 0x130a;
pub const RESIZEINPLACE_BLOCK: u64 = 0x130b;
pub const PRINTF: u64 = 0x1403;
pub const PRINTF_BACKTRACE: u64 = 0x1404;
pub const STACK_REGISTER: u64 = 0x1501;
pub const STACK_DEREGISTER: u64 = 0x1502;
pub const STACK_CHANGE: u64 = 0x1503;
pub const MAP_IP_TO_SRCLOC: u64 = 0x1701;
pub const CHANGE_ERR_DISABLEMENT: u64 = 0x1801;

pub const MAKE_MEM_NOACCESS: u64 = 0x4d43_0000;
pub const MAKE_MEM_UNDEFINED: u64 = 0x4d43_0001;
pub const MAKE_MEM_DEFINED: u64 = 0x4d43_0002;
pub const DISCARD: u64 = 0x4d43_0003;
pub const CHECK_MEM_IS_ADDRESSABLE: u64 = 0x4d43_0004;
pub const CHECK_MEM_IS_DEFINED: u64 = 0x4d43_0005;
pub const DO_LEAK_CHECK: u64 = 0x4d43_0006;
pub const COUNT_LEAKS: u64 = 0x4d43_0007;
pub const GET_VBITS: u64 = 0x4d43_0008;
pub const SET_VBITS: u64 = 0x4d43_0009;
pub const CREATE_BLOCK: u64 = 0x4d43_000a;
pub const MAKE_MEM_DEFINED_IF_ADDRESSABLE: u64 = 0x4d43_000b;
pub const COUNT_LEAK_BLOCKS: u64 = 0x4d43_000c;
pub const ENABLE_ADDR_ERROR_REPORTING_IN_RANGE: u64 = 0x4d43_000d;
pub const DISABLE_ADDR_ERROR_REPORTING_IN_RANGE: u64 = 0x4d43_000e;

/// Whether the request is Valgrind's own or Memcheck's. Memcheck, too, ignores those for other tools.
pub fn is_for_memcheck(number: u64) -> bool {
    matches!(number >> 16, 0 | 0x4d43)
}
