//! What the report says of the CPU and the kernel.

use std::fs;

use serde::Serialize;

use super::lines::Instruction;
use super::topology::field;
use crate::size;

#[derive(Serialize)]
pub struct Hardware {
    pub cpu: Option<String>,
    pub kernel: Option<String>,
    pub virtual_machine: bool,
    pub caches: Vec<DataCache>,
    pub instructions: Vec<Instruction>,
    pub missing_instructions: Vec<Instruction>,
}

#[derive(Serialize)]
pub struct DataCache {
    pub level: u32,
    pub bytes: usize,
}

fn read(path: &str) -> Option<String> {
    Some(fs::read_to_string(path).ok()?.trim().to_owned())
}

impl Hardware {
    /// The caches are those of `cpu`.
    pub fn of_host(cpu: u32) -> Hardware {
        let cpuinfo = read("/proc/cpuinfo").unwrap_or_default();
        let mut flags = field(&cpuinfo, "flags").unwrap_or_default().split(' ');
        let cache = |index: u32| {
            let file = |name| {
                read(&format!(
                    "/sys/devices/system/cpu/cpu{cpu}/cache/index{index}/{name}"
                ))
            };
            file("type").filter(|kind| kind != "Instruction")?;
            Some(DataCache {
                level: file("level")?.parse().ok()?,
                bytes: size::parse(&file("size")?).ok()?,
            })
        };
        let (instructions, missing_instructions) =
            (Instruction::ALL.iter()).partition(|instruction| instruction.is_present());
        Hardware {
            cpu: field(&cpuinfo, "model name").map(String::from),
            kernel: read("/proc/sys/kernel/osrelease"),
            virtual_machine: flags.any(|flag| flag == "hypervisor"),
            caches: (0..8).filter_map(cache).collect(),
            instructions,
            missing_instructions,
        }
    }
}
