//! `bi rmc study`: the paper's experiments, modelled from counts and measured on this host.

mod btree;
mod model;
mod report;
mod trace;

use std::fs;
use std::io::{self, Write};
use std::path::PathBuf;

use anyhow::Context;
use bounded_incoherence::rmc::{
    AddressMap, Controller, ControllerOptions, Region, RegionOptions, Topology,
};
use bounded_incoherence::{Pool, PoolOptions};
use indicatif::ProgressBar;

use btree::Shape;
use model::CostModel;
use report::{Report, Row};

const PAPER_KEYS: usize = 10_000_000;
const PAPER_LOCAL_MEMORY: usize = 156 << 20;
/// Each of these packs pages well, so that the curve shows locality and not padding.
const FAN_OUTS: [usize; 11] = [2, 5, 10, 21, 42, 84, 168, 336, 680, 1360, 2720];
/// The nodes of a 4 by 4 mesh that are 1 to 6 hops from node 1.
const DONORS: [usize; 6] = [2, 3, 4, 8, 12, 16];
const SIZES: usize = 10;

/// Searches a B-tree in borrowed memory, and plots time against hops, fan-out and size.
///
/// The lines and pages that searches touch are counted. From them come modelled times for remote
/// memory and for remote swap, which are shown beside the times measured on this host.
#[derive(clap::Args)]
pub struct Args {
    /// The keys in the largest tree.
    #[arg(long, value_name = "N", default_value_t = PAPER_KEYS as u32, value_parser = clap::value_parser!(u32).range(10..=100_000_000))]
    keys: u32,
    /// The searches to average over, for each point.
    #[arg(long, value_name = "N", default_value_t = 100_000, value_parser = clap::value_parser!(u32).range(1..=10_000_000))]
    searches: u32,
    /// The children of a node, where that is not what varies.
    #[arg(long, value_name = "N", default_value_t = 168, value_parser = clap::value_parser!(u16).range(2..))]
    fan_out: u16,
    /// The distance to the donor, where that is not what varies.
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = clap::value_parser!(u8).range(1..=6))]
    hops: u8,
    /// The folder for the plots and study.json.
    #[arg(long, value_name = "DIR", default_value = "rmc-study")]
    output: PathBuf,
    #[command(flatten)]
    model: ModelArgs,
}

#[derive(clap::Args)]
#[command(next_help_heading = "Cost model")]
struct ModelArgs {
    /// A load from a neighbour's memory.
    #[arg(long, value_name = "NS", default_value_t = CostModel::default().first_hop, value_parser = nanoseconds)]
    first_hop_ns: f64,
    /// What each further hop adds.
    #[arg(long, value_name = "NS", default_value_t = CostModel::default().further_hop, value_parser = nanoseconds)]
    further_hop_ns: f64,
    /// A load from local memory.
    #[arg(long, value_name = "NS", default_value_t = CostModel::default().local, value_parser = nanoseconds)]
    local_ns: f64,
    /// Fetching a page by remote swap.
    #[arg(long, value_name = "NS", default_value_t = CostModel::default().swap, value_parser = nanoseconds)]
    swap_ns: f64,
    /// The cores that share the searches.
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = clap::value_parser!(u32).range(1..))]
    cores: u32,
    /// The remote requests that a core can have outstanding.
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = clap::value_parser!(u32).range(1..))]
    outstanding: u32,
    /// The memory in which remote swap keeps pages [default: 156M for each 10 million keys].
    #[arg(long, value_name = "SIZE", value_parser = super::some_bytes)]
    local_memory: Option<usize>,
}

fn nanoseconds(text: &str) -> Result<f64, String> {
    let time = text.parse().ok().filter(|time| (0.0..=1e12).contains(time));
    time.ok_or_else(|| "it must be a number of nanoseconds from 0 to 1e12".into())
}

impl ModelArgs {
    fn model(&self) -> CostModel {
        CostModel {
            first_hop: self.first_hop_ns,
            further_hop: self.further_hop_ns,
            local: self.local_ns,
            swap: self.swap_ns,
            cores: self.cores,
            outstanding: self.outstanding,
        }
    }
}

/// A mesh in which node 1 borrows, from one donor at a time.
struct Cluster {
    pool: Pool,
    borrower: Controller,
    donor_options: ControllerOptions,
}

impl Cluster {
    fn new(donated: usize) -> anyhow::Result<Cluster> {
        let pool = Pool::anonymous(&PoolOptions::new(16 << 20).nodes(17))?;
        let options = ControllerOptions::new()
            .topology(Topology::Mesh(4))
            .address_map(AddressMap::for_node_size(donated)?);
        let borrower = Controller::start(&super::join(&pool, Some(1))?, &options)?;
        let mut donor_options = options.donate(donated);
        if let Some(home) = super::donor_homes()?.first() {
            donor_options = donor_options.numa_node(*home);
        }
        Ok(Cluster {
            pool,
            borrower,
            donor_options,
        })
    }

    fn with_region<R>(
        &self,
        hops: usize,
        work: impl FnOnce(&Region) -> anyhow::Result<R>,
    ) -> anyhow::Result<R> {
        let _donor = Controller::start(
            &super::join(&self.pool, Some(DONORS[hops - 1]))?,
            &self.donor_options,
        )?;
        work(&self.borrower.region(&RegionOptions::new())?)
    }
}

pub fn run(args: Args) -> anyhow::Result<()> {
    fs::create_dir_all(&args.output)
        .with_context(|| format!("cannot create the folder {:?}", args.output))?;
    let (keys, searches, hops) = (
        args.keys as usize,
        args.searches as usize,
        usize::from(args.hops),
    );
    let local_memory = args
        .model
        .local_memory
        .unwrap_or(PAPER_LOCAL_MEMORY * keys / PAPER_KEYS);
    let usual = Shape {
        keys,
        fan_out: args.fan_out.into(),
    };
    let by_fan_out = FAN_OUTS.map(|fan_out| Shape { keys, fan_out });
    let by_size: [Shape; SIZES] = std::array::from_fn(|step| Shape {
        keys: keys * (step + 1) / SIZES,
        ..usual
    });
    let largest = by_fan_out
        .iter()
        .map(|shape| shape.pages())
        .fold(usual.pages(), usize::max);
    let cluster = Cluster::new(largest * 4096 + (4 << 20))?;

    let progress = ProgressBar::new((DONORS.len() + FAN_OUTS.len() + SIZES) as u64);
    let row = |region: &Region, shape, hops| {
        let search = trace::search(region, shape, searches, local_memory / 4096)?;
        progress.inc(1);
        anyhow::Ok(Row {
            shape,
            hops,
            search,
            measured_read_ns: None,
        })
    };
    let at_distance = |hops| {
        cluster.with_region(hops, |region| {
            let measured_read_ns = Some(trace::random_read(
                region,
                usual.pages() * 4096,
                10 * searches,
            )?);
            Ok(Row {
                measured_read_ns,
                ..row(region, usual, hops)?
            })
        })
    };
    let rows = |shapes: &[Shape]| {
        cluster.with_region(hops, |region| {
            shapes
                .iter()
                .map(|shape| row(region, *shape, hops))
                .collect()
        })
    };
    let report = Report {
        model: args.model.model(),
        local_memory,
        searches,
        by_hops: (1..=DONORS.len())
            .map(at_distance)
            .collect::<Result<_, _>>()?,
        by_fan_out: rows(&by_fan_out)?,
        by_size: rows(&by_size)?,
    };
    progress.finish_and_clear();

    let files = report.files();
    for (name, contents) in &files {
        let path = args.output.join(name);
        fs::write(&path, contents).with_context(|| format!("cannot write {path:?}"))?;
    }
    let out = &mut io::stdout().lock();
    report.print(out)?;
    writeln!(
        out,
        "\nWrote {} in {}",
        files.map(|(name, _)| name).join(", "),
        args.output.display()
    )?;
    Ok(())
}
