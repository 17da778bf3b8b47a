//! Remote memory: the library, `bi rmc` and the interposer.
//!
//! The ignored tests are programs that the others run, in processes of their own.

mod churn;
mod commands;
mod deaths;
#[cfg(target_arch = "x86_64")]
mod forks;
mod frozen;
mod global;
#[cfg(target_arch = "x86_64")]
mod guests;
mod handover;
mod hosts;
#[cfg(target_arch = "x86_64")]
mod mappings;
mod recall;
mod regions;
#[cfg(target_arch = "x86_64")]
mod returning;
#[cfg(target_arch = "x86_64")]
mod run;
#[cfg(target_arch = "x86_64")]
mod sandboxes;
#[cfg(target_arch = "x86_64")]
mod stacks;
mod stocks;
mod support;
mod worker;
