//! Changes what the loader has bound, and what it will find.

use core::ffi::CStr;

use libc::Elf64_Sym;

use super::{Host, objects, original, own_object};
use crate::elf::{DT_RELA, DT_RELACOUNT, DT_RELASZ, Object};

/// Functions of ours that some processes have no original for. Programs test weak references to them, to learn whether
/// they may call them and their relatives.
const PROBED: [&CStr; 5] = [c"pthread_cancel", c"pthread_create", c"_Fork", c"pidfd_spawn", c"pidfd_spawnp"];

impl Host {
    /// Makes later lookups pass over an object's definition of a name.
    ///
    /// # Safety
    /// No other thread exists.
    pub unsafe fn hide(&self, object: &Object, name: &CStr) -> Option<()> {
        let entry = object.definition(name)?.cast_mut();
        let bytes = entry as usize..entry as usize + size_of::<Elf64_Sym>();
        // SAFETY: no other thread exists yet, and an entry with neither section nor value defines nothing.
        unsafe { self.find(bytes.start)?.patch(bytes, || ((*entry).st_shndx, (*entry).st_value) = (0, 0)) }
    }

    /// Makes null the pointers that the loader has set to certain functions.
    ///
    /// # Safety
    /// No other thread exists.
    pub unsafe fn unbind(&self, object: &Object, is_chosen: impl Fn(usize) -> bool) {
        let relative = object.dynamic_value(DT_RELACOUNT).unwrap_or(0);
        let pointers =
            object.array::<[usize; 3]>(DT_RELA, DT_RELASZ).iter().skip(relative).filter_map(|&[offset, kind, _]| {
                heapwarden_arch::POINTER_RELOCATIONS
                    .contains(&(kind as u32))
                    .then_some(object.bias.wrapping_add(offset))
            });
        // SAFETY: the loader has written each of these words, and no other thread exists yet.
        unsafe {
            for pointer in pointers.filter(|&pointer| is_chosen((pointer as *const usize).read_unaligned())) {
                let clear = || (pointer as *mut usize).write_unaligned(0);
                self.find(pointer).and_then(|found| found.patch(pointer..pointer + size_of::<usize>(), clear));
            }
        }
    }

    /// Makes later lookups of these names in an object find the definitions in `to`. That is how a library loaded
    /// with `RTLD_DEEPBIND`, which searches its own dependencies first, ends up with the same heap as the rest.
    ///
    /// # Safety
    /// No other thread exists.
    pub unsafe fn redirect<'a>(
        &self,
        object: &Object,
        names: impl Iterator<Item = &'a CStr> + Clone,
        to: &Object,
    ) -> Option<()> {
        let entries = names.filter_map(|name| Some((object.definition(name)?.cast_mut(), to.symbol(name)?)));
        let (first, last) = entries
            .clone()
            .fold((usize::MAX, 0), |(first, last), (entry, _)| (first.min(entry as usize), last.max(entry as usize)));
        // SAFETY: the entries are in the symbol table, and no other thread exists yet.
        unsafe {
            self.find(last)?.patch(first..last + size_of::<Elf64_Sym>(), || {
                entries.for_each(|(entry, address)| (*entry).st_value = address.wrapping_sub(object.bias) as u64);
            })
        }
    }

    /// Makes the functions that would be missing without us missing with us, in what the loader has bound.
    ///
    /// # Safety
    /// No other thread exists.
    pub unsafe fn unbind_missing_functions(&self) {
        let (ours, missing) = (own_object(), missing_functions());
        if missing.iter().any(Option::is_some) {
            let others = objects::all().filter(|&object| !core::ptr::eq(object, ours));
            // SAFETY: passed on to the caller.
            others.for_each(|object| unsafe { self.unbind(object, |function| missing.contains(&Some(function))) });
        }
    }

    /// The same for later lookups.
    ///
    /// # Safety
    /// No other thread exists.
    pub unsafe fn hide_missing_functions(&self) {
        let names = PROBED.into_iter().zip(missing_functions()).filter(|(_, address)| address.is_some());
        // SAFETY: passed on to the caller.
        names.for_each(|(name, _)| _ = unsafe { self.hide(own_object(), name) });
    }
}

/// Our address of each one that has no original.
fn missing_functions() -> [Option<usize>; PROBED.len()] {
    let ours = own_object();
    PROBED.map(|name| ours.symbol(name).filter(|_| original(name).is_none()))
}
