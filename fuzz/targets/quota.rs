//! Any text is a quota that prints and parses back, or an error that quotes it.
#![no_main]

use tower_weir::{ErrorKind, Quota};

libfuzzer_sys::fuzz_target!(|text: &str| match text.parse::<Quota>() {
    Ok(quota) => {
        assert_eq!(quota.to_string().parse().ok(), Some(quota));
        assert!(quota.rate().count() <= Quota::MAX_COUNT);
        assert!(!quota.rate().period().is_zero() && quota.rate().period() <= Quota::MAX_PERIOD);
        assert_eq!(quota.capacity() == 0, quota.rate().count() == 0);
    }
    Err(error) => {
        assert_eq!(error.kind(), ErrorKind::InvalidQuota);
        assert!(error.to_string().contains(&format!("{text:?}")));
    }
});
