#![no_main]

#[path = "../properties/image.rs"]
pub mod properties;

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    properties::image(bytes);
});
