//! Gives the shared library the name under which `install` puts it, and keeps it loaded after
//! `dlclose`, since threads that have used it run its destructors when they end.

fn main() {
    println!("cargo::rerun-if-changed=build.rs");
    println!("cargo::rustc-cdylib-link-arg=-Wl,-soname,libbounded_incoherence.so.0");
    println!("cargo::rustc-cdylib-link-arg=-Wl,-z,nodelete");
}
