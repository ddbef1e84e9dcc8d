//! Loses 100 boxes.

mod store {
    #[inline(always)]
    pub fn make() -> Box<[u8; 40]> {
        Box::new([1; 40]) // allocated
    }
}

fn main() {
    for _ in 0..100 {
        std::mem::forget(std::hint::black_box(store::make()));
    }
}
