//! Finds which of the crate's files each file imports from.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::Path;

use syn::visit::{self, Visit};
use syn::{UseTree, Visibility};

/// A file, by its module's path.
pub type Module = String;
pub type Graph = BTreeMap<Module, BTreeSet<Module>>;

/// The paths that one file names, from the crate's root.
#[derive(Default)]
struct Paths {
    here: Vec<String>,
    used: Vec<Vec<String>>,
    reexported: Vec<Vec<String>>,
}

impl Paths {
    fn absolute(&self, path: &[String]) -> Vec<String> {
        let mut whole = self.here.clone();
        for segment in path {
            match segment.as_str() {
                "crate" => whole.clear(),
                "super" => drop(whole.pop()),
                "self" => {}
                _ => whole.push(segment.clone()),
            }
        }
        whole
    }
}

fn leaves(tree: &UseTree, prefix: &[String]) -> Vec<Vec<String>> {
    let with = |name: &syn::Ident| [prefix, &[name.to_string()]].concat();
    match tree {
        UseTree::Path(path) => leaves(&path.tree, &with(&path.ident)),
        UseTree::Name(name) => vec![with(&name.ident)],
        UseTree::Rename(rename) => vec![with(&rename.ident)],
        UseTree::Glob(_) => vec![prefix.to_vec()],
        UseTree::Group(group) => group.items.iter().flat_map(|item| leaves(item, prefix)).collect(),
    }
}

impl Visit<'_> for Paths {
    fn visit_item_use(&mut self, item: &syn::ItemUse) {
        for leaf in leaves(&item.tree, &[]) {
            let path = self.absolute(&leaf);
            if matches!(item.vis, Visibility::Inherited) { &mut self.used } else { &mut self.reexported }
                .push(path);
        }
    }

    fn visit_item_mod(&mut self, item: &syn::ItemMod) {
        self.here.push(item.ident.to_string());
        visit::visit_item_mod(self, item);
        self.here.pop();
    }

    fn visit_visibility(&mut self, _: &Visibility) {}

    fn visit_path(&mut self, path: &syn::Path) {
        let segments: Vec<_> = path.segments.iter().map(|segment| segment.ident.to_string()).collect();
        if segments.len() > 1 {
            self.used.push(self.absolute(&segments));
        }
        visit::visit_path(self, path);
    }
}

/// The file that defines what a path names, behind any re-export.
fn file_of(files: &BTreeMap<Module, Paths>, path: &[String]) -> Option<Module> {
    let depth = (1..=path.len()).rev().find(|&depth| files.contains_key(&path[..depth].join("::")))?;
    let module = path[..depth].join("::");
    match files[&module].reexported.iter().find(|source| source.last() == path.get(depth) && *source != path)
    {
        Some(source) => file_of(files, source),
        None => Some(module),
    }
}

pub fn of_sources(sources: &[(Module, String)]) -> Graph {
    let parse = |(module, source): &(Module, String)| {
        let mut paths = Paths { here: module.split("::").map(String::from).collect(), ..Paths::default() };
        paths.visit_file(&syn::parse_file(source).unwrap());
        (module.clone(), paths)
    };
    let files: BTreeMap<_, _> = sources.iter().map(parse).collect();
    let imports = |(module, paths): (&Module, &Paths)| {
        let targets = paths.used.iter().filter_map(|path| file_of(&files, path));
        (module.clone(), targets.filter(|target| target != module).collect())
    };
    files.iter().map(imports).collect()
}

fn read_folder(folder: &Path, prefix: &str, sources: &mut Vec<(Module, String)>) {
    for path in fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path()) {
        let name = path.file_stem().unwrap().to_str().unwrap();
        if path.is_dir() {
            read_folder(&path, &format!("{prefix}{name}::"), sources);
        } else if path.extension().is_some_and(|extension| extension == "rs")
            && !["lib", "main"].contains(&name)
        {
            let module =
                if name == "mod" { prefix.trim_end_matches(':').into() } else { format!("{prefix}{name}") };
            sources.push((module, fs::read_to_string(&path).unwrap()));
        }
    }
}

pub fn of_crate() -> Graph {
    let mut sources = Vec::new();
    read_folder(&Path::new(env!("CARGO_MANIFEST_DIR")).join("src"), "", &mut sources);
    of_sources(&sources)
}
