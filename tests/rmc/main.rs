//! Remote memory: the library, `bi rmc` and the interposer.
//!
//! The ignored tests are programs that the others run, in processes of their own.

mod churn;
mod commands;
mod deaths;
mod forks;
mod frozen;
mod global;
mod guests;
mod handover;
mod regions;
mod run;
mod support;
mod worker;
