//! Any text is a key that comes back from its own text, or an error. Any bytes come back as a key.
#![no_main]

use tower_weir::Key;

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let decoded = Key::decode(&String::from_utf8_lossy(bytes)).ok();
    let paired = decoded.clone().map(|key| Key::from((bytes, key)));
    let is_shallow = |key: &Key| key.encode().matches('(').count() <= 64;
    for key in [Key::from(bytes)].into_iter().chain(decoded).chain(paired.filter(is_shallow)) {
        assert_eq!(Key::decode(&key.encode()).ok(), Some(key.clone()));
        assert!(!key.to_string().contains(char::is_control));
    }
});
