// SPDX-License-Identifier: GPL-2.0

//! Writes seeded mutants for the guest, and the first inputs of the fuzz targets.

use std::path::Path;
use std::process::ExitCode;
use std::{env, fs, io};

use kinfs_tests::mutate::{blocks, specimens, Mutant};

const USAGE: &str = "\
usage: mutants guest FOLDER FIRST COUNT   specimens, and the changes of COUNT seeds from FIRST on
       mutants corpus FOLDER              inputs for each fuzz target
       mutants show RECIPE IMAGE          the volume that an input of the target `volume` stands for";

/// How many recipes the target `volume` starts from.
const RECIPES: u64 = 256;

fn main() -> io::Result<ExitCode> {
    let args: Vec<String> = env::args().skip(1).collect();
    let number = |text: &str| text.parse::<u64>().map_err(io::Error::other);
    match args.iter().map(String::as_str).collect::<Vec<_>>()[..] {
        ["guest", folder, first, count] => guest(folder.as_ref(), number(first)?, number(count)?)?,
        ["corpus", folder] => {
            let folder = Path::new(folder);
            write_all(&folder.join("block"), blocks::samples().into_iter())?;
            write_all(&folder.join("volume"), (0..RECIPES).map(Mutant::recipe))?;
        }
        ["show", recipe, image] => {
            let mutant = Mutant::from_recipe(&fs::read(recipe)?);
            fs::write(image, mutant.read(0..mutant.specimen.bytes.len()))?;
            println!("{mutant}");
        }
        _ => {
            eprintln!("{USAGE}");
            return Ok(ExitCode::from(2));
        }
    }
    Ok(ExitCode::SUCCESS)
}

/// Prints a line for each mutant: its seed, its specimen, what was done and `offset:hex` patches.
fn guest(folder: &Path, first: u64, count: u64) -> io::Result<()> {
    for specimen in specimens() {
        fs::write(folder.join(specimen.name), &specimen.bytes)?;
    }
    for seed in first..first + count {
        let mutant = Mutant::from_recipe(&Mutant::recipe(seed));
        print!("{seed}\t{}\t{mutant}\t", mutant.specimen.name);
        for (&block, bytes) in &mutant.blocks {
            let pairs = bytes.iter().zip(mutant.specimen.block(block));
            for (offset, (new, old)) in (block.0 as usize * bytes.len()..).zip(pairs) {
                if new != old {
                    print!("{offset}:{new:x} ");
                }
            }
        }
        println!();
    }
    Ok(())
}

fn write_all(folder: &Path, inputs: impl Iterator<Item = Vec<u8>>) -> io::Result<()> {
    fs::create_dir_all(folder)?;
    (inputs.enumerate())
        .try_for_each(|(n, input)| fs::write(folder.join(format!("first-{n}")), input))
}
