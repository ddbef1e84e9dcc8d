//! For when this library is loaded into a process that is running. It then comes last, and nothing is bound to it.

use core::ffi::CStr;

use heapwarden_arch::{IMPORT_RELOCATION, LAZY_RELOCATION};
use heapwarden_sys::cell::Usize;
use libc::Elf64_Sym;

use super::{Host, is_libc, is_split_off, objects};
use crate::elf::{DT_JMPREL, DT_PLTRELSZ, DT_RELA, DT_RELACOUNT, DT_RELASZ, Object};

const MOST_NAMES: usize = 512;
const FUNCTION: u8 = 2;

/// [`super::original`] has no argument to find it by.
static LATE: Late = Late {
    own: Usize::new(0),
    glibc: [const { Usize::new(0) }; 6],
    changed: [const { [const { Usize::new(0) }; 2] }; MOST_NAMES],
};

struct Late {
    own: Usize,
    /// The objects that make up the C library, which are never unloaded.
    glibc: [Usize; 6],
    /// Each entry of their symbol tables that now leads to us, and the address that it had.
    changed: [[Usize; 2]; MOST_NAMES],
}

fn object_at(word: &Usize) -> Option<&'static Object> {
    // SAFETY: the word is zero, or the record of an object that is never unloaded.
    unsafe { (word.get() as *const Object).as_ref() }
}

pub fn is_late() -> bool {
    LATE.own.get() != 0
}

pub(super) fn own_object() -> Option<&'static Object> {
    object_at(&LATE.own)
}

pub(super) fn original(name: &CStr) -> Option<usize> {
    let (object, entry) =
        LATE.glibc.iter().map_while(object_at).find_map(|object| Some((object, object.definition(name)?)))?;
    // Read first: it is recorded before it is changed.
    let now = object.symbol(name);
    let mut changed = LATE.changed.iter().take_while(|[changed, _]| changed.get() != 0);
    changed.find(|[changed, _]| changed.get() == entry as usize).map(|[_, address]| address.get()).or(now)
}

/// Also renames this library, whose path names a descriptor that is about to be closed. A debugger would open its own.
///
/// # Safety
/// It is called first of all, from a constructor, and so with the loader's lock held.
pub unsafe fn begin(name: &CStr) {
    let own = super::own_object();
    let is_glibc = |object: &&Object| {
        is_libc(object) || is_split_off(object.name().to_bytes()) || object.symbol(c"_rtld_global").is_some()
    };
    let glibc = objects::all().filter(is_glibc);
    LATE.glibc.iter().zip(glibc).for_each(|(place, object)| place.set(core::ptr::from_ref(object) as usize));
    LATE.own.set(core::ptr::from_ref(own) as usize);
    if name.count_bytes() <= own.name().count_bytes() {
        // SAFETY: the loader allocated the string, which has room.
        unsafe {
            core::ptr::copy_nonoverlapping(name.as_ptr(), own.name().as_ptr().cast_mut(), name.count_bytes() + 1)
        };
    }
}

fn symbols(object: &Object) -> &[Elf64_Sym] {
    let table = object.symbol_table(true);
    // SAFETY: the bytes are those of the symbol table.
    unsafe {
        core::slice::from_raw_parts(
            table.as_ptr().cast::<Elf64_Sym>().max(core::ptr::dangling()),
            table.len() / size_of::<Elf64_Sym>(),
        )
    }
}

fn name_of<'a>(object: &'a Object, symbol: &Elf64_Sym) -> &'a CStr {
    let rest = object.symbol_names().get(symbol.st_name as usize..).unwrap_or_default();
    CStr::from_bytes_until_nul(rest).unwrap_or_default()
}

impl Host {
    /// Has calls of the C library's functions go to those of ours that are `wanted`, as if we had been preloaded. Only a
    /// pointer that the program has put aside still leads past us.
    ///
    /// # Safety
    /// The loader's lock is held, and our functions are ready to be called.
    pub unsafe fn bind_to_ours(&self, wanted: impl Fn(&CStr) -> bool) {
        let Some(ours) = own_object() else { return };
        let is_glibc = |object: &Object| LATE.glibc.iter().map_while(object_at).any(|one| core::ptr::eq(one, object));
        let functions = symbols(ours).iter().filter(|symbol| symbol.st_info & 15 == FUNCTION && symbol.st_shndx != 0);
        let mut places = LATE.changed.iter();
        // First what the loader finds from now on, so that a thread that is binding lazily does not undo the rest.
        for name in functions.map(|symbol| name_of(ours, symbol)).filter(|name| wanted(name)) {
            let first = objects::all().find_map(|object| Some((object, object.definition(name)?)));
            // SAFETY: the entry is in the object's symbol table.
            let is_function = |entry: *const Elf64_Sym| unsafe { (*entry).st_info } & 15 == FUNCTION;
            if let Some((object, entry)) = first.filter(|&(object, entry)| is_glibc(object) && is_function(entry))
                && let Some([changed, address]) = places.next()
            {
                address.set(object.symbol(name).unwrap_or(0));
                changed.set(entry as usize);
                // SAFETY: one aligned word is changed, between two values that are both right.
                unsafe { self.redirect(object, [name].into_iter(), ours) };
            }
        }
        let replacement = |name: &CStr| {
            let (function, original) = (ours.symbol(name)?, original(name)?);
            LATE.glibc
                .iter()
                .map_while(object_at)
                .any(|object| object.symbol(name) == Some(function))
                .then_some((original, function))
        };
        for object in objects::all().filter(|&object| !core::ptr::eq(object, ours) && !is_glibc(object)) {
            let relative = object.dynamic_value(DT_RELACOUNT).unwrap_or(0);
            let eager = object.array::<[usize; 3]>(DT_RELA, DT_RELASZ).iter().skip(relative);
            let (symbols, Some(found)) = (symbols(object), self.find_whole(object)) else {
                continue;
            };
            for &[offset, kind, _] in eager.chain(object.array(DT_JMPREL, DT_PLTRELSZ)) {
                let (slot, is_lazy) = (object.bias.wrapping_add(offset), kind as u32 == LAZY_RELOCATION);
                let symbol = symbols.get(kind >> 32).filter(|_| is_lazy || kind as u32 == IMPORT_RELOCATION);
                let Some((original, function)) = symbol.and_then(|symbol| replacement(name_of(object, symbol))) else {
                    continue;
                };
                // SAFETY: the slot is an aligned word of the object's, and both functions have one contract. A slot that
                // is not bound yet will be bound to ours.
                unsafe {
                    if (slot as *const usize).read_volatile() == original {
                        found.patch(slot..slot + size_of::<usize>(), || (slot as *mut usize).write_volatile(function));
                    }
                }
            }
        }
    }
}
