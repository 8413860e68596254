//! One suite for both implementations of [`ItemServer`](super::ItemServer).
//!
//! Each case runs twice, on two built-in item servers that start alike: one is called directly, and the other by HTTP
//! requests. A case asserts what must hold, and returns what it has seen. The two runs must have seen the same, down
//! to the bytes of each reply to a client.

/// Makes a test of each case.
macro_rules! on_both {
    ($($case:ident),* $(,)?) => {
        mod on_both {
            use crate::upstream::conformance::fixture::{Fixture, Route};
            $(
                #[tokio::test]
                async fn $case() {
                    let direct = super::$case(&Fixture::start(Route::Direct).await).await;
                    let over_http = super::$case(&Fixture::start(Route::Http).await).await;
                    assert_eq!(direct, over_http);
                }
            )*
        }
    };
}

mod callers;
mod commits;
mod files;
mod fixture;
