#![no_main]

#[path = "../properties/wire.rs"]
pub mod properties;

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    properties::frame(bytes);
});
