//! Turns values into words and back. The macros keep each type's definition and its encoding in one place.

/// Writes nothing past the end of its buffer, and remembers that it would have.
pub struct Writer<'a> {
    pub words: &'a mut [u64],
    pub length: usize,
}

impl Writer<'_> {
    pub fn word(&mut self, word: u64) {
        if let Some(place) = self.words.get_mut(self.length) {
            *place = word;
        }
        self.length += 1;
    }
}

pub trait Wire<'a>: Sized {
    fn put(&self, out: &mut Writer);
    fn take(input: &mut &'a [u64]) -> Option<Self>;
}

macro_rules! wire_integers {
    ($($integer:ty),*) => {$(
        impl<'a> Wire<'a> for $integer {
            fn put(&self, out: &mut Writer) {
                out.word(u64::from(*self));
            }
            fn take(input: &mut &'a [u64]) -> Option<Self> {
                (*input.split_off_first()?).try_into().ok()
            }
        }
    )*};
}
wire_integers!(u16, u32, u64);

impl<'a> Wire<'a> for bool {
    fn put(&self, out: &mut Writer) {
        out.word(u64::from(*self));
    }
    fn take(input: &mut &'a [u64]) -> Option<Self> {
        Some(u64::take(input)? != 0)
    }
}

impl<'a, T: Wire<'a>> Wire<'a> for Option<T> {
    fn put(&self, out: &mut Writer) {
        self.is_some().put(out);
        if let Some(value) = self {
            value.put(out);
        }
    }
    fn take(input: &mut &'a [u64]) -> Option<Self> {
        if bool::take(input)? { T::take(input).map(Some) } else { Some(None) }
    }
}

impl<'a> Wire<'a> for &'a [u64] {
    fn put(&self, out: &mut Writer) {
        out.word(self.len() as u64);
        self.iter().for_each(|&word| out.word(word));
    }
    fn take(input: &mut &'a [u64]) -> Option<Self> {
        let length = u32::take(input)? as usize;
        input.split_off(..length)
    }
}

impl<'a> Wire<'a> for &'a [u8] {
    fn put(&self, out: &mut Writer) {
        out.word(self.len() as u64);
        for chunk in self.chunks(8) {
            out.word(chunk.iter().rev().fold(0, |word, &byte| word << 8 | u64::from(byte)));
        }
    }
    fn take(input: &mut &'a [u64]) -> Option<Self> {
        let length = u32::take(input)? as usize;
        let words = input.split_off(..length.div_ceil(8))?;
        // SAFETY: `words` holds at least `length` initialised bytes, and bytes need no alignment.
        Some(unsafe { core::slice::from_raw_parts(words.as_ptr().cast(), length) })
    }
}

macro_rules! wire_struct {
    ($(#[$meta:meta])* pub struct $name:ident $(<$life:lifetime>)? {
        $($(#[$field_meta:meta])* pub $field:ident: $type:ty,)*
    }) => {
        $(#[$meta])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub struct $name $(<$life>)? { $($(#[$field_meta])* pub $field: $type,)* }

        impl<'a> Wire<'a> for $name $(<$life>)? {
            fn put(&self, out: &mut Writer) {
                $(self.$field.put(out);)*
            }
            fn take(input: &mut &'a [u64]) -> Option<Self> {
                Some(Self { $($field: Wire::take(input)?,)* })
            }
        }
    };
}

macro_rules! wire_enum {
    ($(#[$meta:meta])* pub enum $name:ident $(<$life:lifetime>)? {
        $($(#[$variant_meta:meta])* $variant:ident $({ $($(#[$field_meta:meta])* $field:ident: $type:ty),* $(,)? })?,)*
    }) => {
        $(#[$meta])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum $name $(<$life>)? { $($(#[$variant_meta])* $variant $({ $($(#[$field_meta])* $field: $type),* })?,)* }

        const _: () = {
            enum Number { $($variant),* }

            impl<'a> Wire<'a> for $name $(<$life>)? {
                fn put(&self, out: &mut Writer) {
                    match self {$(
                        Self::$variant $({ $($field),* })? => {
                            out.word(Number::$variant as u64);
                            $($($field.put(out);)*)?
                        }
                    )*}
                }
                fn take(input: &mut &'a [u64]) -> Option<Self> {
                    let number = u64::take(input)?;
                    $(if number == Number::$variant as u64 {
                        return Some(Self::$variant $({ $($field: Wire::take(input)?),* })?);
                    })*
                    None
                }
            }
        };
    };
}

pub(crate) use {wire_enum, wire_struct};
