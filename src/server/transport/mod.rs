//! Everything below a request: sockets, TLS, HTTP/1.1 and HTTP/2, and the limits on connections.
//!
//! [`listener`] accepts a connection, finds it a place in the table of [`connection`], wraps it in a [`socket`] that
//! reports its progress, and passes each of its requests to the router. Nothing here knows what a request means.

mod connection;
pub mod descriptors;
mod gather;
mod http2;
pub mod listener;
mod repoll;
mod socket;
pub mod tls;
